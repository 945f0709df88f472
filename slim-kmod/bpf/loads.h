/* SPDX-License-Identifier: GPL-2.0 */
/*
 * With DIRECT_LOADS, libbpf's macros read the kernel with load instructions,
 * which Linux 6.2 lets fault harmlessly at any address. Otherwise each read is
 * a call to a helper.
 */
#ifndef SLIM_LOADS_H
#define SLIM_LOADS_H

#include "kernel.h"

#ifdef DIRECT_LOADS

/* The verifier wants a structure. This one has a plain word at its start. */
struct timespec64 {
	long long tv_sec;
} __attribute__((preserve_access_index));

/* Any size but 1, 2, 4 and 8 leaves `to` as it is. */
static __always_inline long load(void *to, __u32 size, const void *from)
{
	from = bpf_rdonly_cast(from, bpf_core_type_id_kernel(struct timespec64));
	if (size == 1)
		__builtin_memcpy(to, &(__u8){ *(volatile __u8 *)from }, 1);
	else if (size == 2)
		__builtin_memcpy(to, &(__u16){ *(volatile __u16 *)from }, 2);
	else if (size == 4)
		__builtin_memcpy(to, &(__u32){ *(volatile __u32 *)from }, 4);
	else if (size == 8)
		__builtin_memcpy(to, &(__u64){ *(volatile __u64 *)from }, 8);
	return 0;
}

#define bpf_probe_read_kernel load

#endif
#endif
