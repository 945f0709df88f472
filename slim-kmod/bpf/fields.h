/* SPDX-License-Identifier: GPL-2.0 */
/* Reads of kernel memory that hold across kernel versions. */
#ifndef SLIM_FIELDS_H
#define SLIM_FIELDS_H

#include "loads.h"

/* An integer field of any width, or 0 where this kernel lacks it. */
#define FIELD(base, field)                                                     \
	(bpf_core_field_exists((base)->field) ?                                \
		 BPF_CORE_READ_BITFIELD_PROBED(base, field) :                  \
		 0)
#define POINTER(base, field)                                                   \
	(bpf_core_field_exists((base)->field) ?                                \
		 (__u64)BPF_CORE_READ(base, field) :                           \
		 0)

static __always_inline __u64 word_at(const void *address)
{
	__u64 word = 0;

	bpf_probe_read_kernel(&word, sizeof(word), address);
	return word;
}

#endif
