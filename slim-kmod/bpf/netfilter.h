/* SPDX-License-Identifier: GPL-2.0 */
/* Whether a network namespace has packet filter rules. */
#ifndef SLIM_NETFILTER_H
#define SLIM_NETFILTER_H

#include "fields.h"
#include "inspection.h"

#define MAX_HOOKS 8
#define NF_IP_PRI_NAT_DST (-100)
#define NF_IP_PRI_NAT_SRC 100
#define NF_HOOK_OP_NF_TABLES 1

/* All NAT chains of one hook share an entry, which nftables did not make itself. */
static __always_inline bool is_nat(struct nf_hook_ops *ops)
{
	int priority = BPF_CORE_READ(ops, priority);

	return (priority == NF_IP_PRI_NAT_DST || priority == NF_IP_PRI_NAT_SRC) &&
	       FIELD(ops, hook_ops_type) != NF_HOOK_OP_NF_TABLES;
}

/*
 * Whether nftables, iptables or a BPF program hangs on one of five hooks. They
 * pass private data to theirs. Connection tracking and security modules, which
 * can be present in every namespace, pass none.
 */
__noinline int rules_on(__u64 hooks)
{
	const __u32 size = bpf_core_type_size(struct nf_hook_entry);
	int found = 0;

	for (int i = 0; i < 5; i++) {
		struct nf_hook_entries *entries = (void *)word_at((void **)hooks + i);
		void *first;
		__u16 count;

		if (!entries)
			continue;
		count = BPF_CORE_READ(entries, num_hook_entries);
		first = __builtin_preserve_access_index(&entries->hooks[0]);
		for (int j = 0; j < MAX_HOOKS && j < count; j++) {
			struct nf_hook_entry *entry = first + j * size;

			if (!BPF_CORE_READ(entry, priv))
				continue;
			/* A pointer to each entry's description follows the entries. */
			if (!is_nat((void *)word_at(first + count * size + j * sizeof(void *))))
				return FIREWALLED;
			found = TRANSLATED;
		}
	}
	return found;
}

static __always_inline __u32 rules_of(struct net *net)
{
	if (!bpf_core_field_exists(net->nf))
		return 0;
	return rules_on((__u64)__builtin_preserve_access_index(&net->nf.hooks_ipv4)) |
	       rules_on((__u64)__builtin_preserve_access_index(&net->nf.hooks_ipv6));
}

#endif
