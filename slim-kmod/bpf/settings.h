/* SPDX-License-Identifier: GPL-2.0 */
/* A socket's settings: those that cannot be copied, and a hash of the rest. */
#ifndef SLIM_SETTINGS_H
#define SLIM_SETTINGS_H

#include "fields.h"

#define SOCK_SNDBUF_LOCK 1
#define FASYNC 020000

static __always_inline bool sends_signals(struct file *file)
{
	struct file___before_6_12 *old = (void *)file;
	struct fown_struct *owner;

	if (BPF_CORE_READ(file, f_flags) & FASYNC)
		return true;
	if (bpf_core_field_exists(old->f_owner.pid))
		return BPF_CORE_READ(old, f_owner.pid) || BPF_CORE_READ(old, f_owner.signum);
	owner = BPF_CORE_READ(file, f_owner);
	return owner && (BPF_CORE_READ(owner, pid) || BPF_CORE_READ(owner, signum));
}

/* State that cannot be copied to a host socket, or would mean more there. */
__noinline int is_special(__u64 address)
{
	struct inet_connection_sock *icsk = (void *)address;
	struct inet_sock *inet = (void *)address;
	struct tcp_sock *tp = (void *)address;
	struct sock *sk = (void *)address;
	struct ipv6_pinfo *np = (void *)POINTER(inet, pinet6);

	return !!(FIELD(sk, __sk_common.skc_bound_dev_if) | FIELD(sk, sk_mark) |
		  POINTER(sk, sk_filter) | POINTER(sk, sk_policy[0]) |
		  POINTER(sk, sk_policy[1]) | POINTER(inet, inet_opt) |
		  FIELD(inet, local_port_range) | (np ? POINTER(np, opt) : 0) |
		  POINTER(icsk, icsk_ulp_ops) | POINTER(tp, md5sig_info) |
		  POINTER(tp, ao_info) | FIELD(tp, repair) |
		  FIELD(tp, fastopen_connect) | FIELD(tp, save_syn));
}

#define MIX(value)                                                             \
	do {                                                                   \
		hash = (hash ^ (value)) * 0x9e3779b97f4a7c15ULL;               \
		hash ^= hash >> 32;                                            \
	} while (0)

/*
 * A hash of everything that supervisor/src/options/table.rs copies, and of the
 * sysctls that stand in for an option that is not set.
 */
__noinline __u64 fingerprint(__u64 address)
{
	struct inet_connection_sock *icsk = (void *)address;
	struct inet_sock *inet = (void *)address;
	struct tcp_sock *tp = (void *)address;
	struct sock *sk = (void *)address;
	struct ipv6_pinfo *np = (void *)POINTER(inet, pinet6);
	struct net *net = BPF_CORE_READ(sk, __sk_common.skc_net.net);
	__u8 state = FIELD(sk, __sk_common.skc_state);
	__u8 locks = FIELD(sk, sk_userlocks);
	__u64 hash = 1;

	MIX(locks);
	MIX(FIELD(sk, __sk_common.skc_reuse));
	MIX(FIELD(sk, __sk_common.skc_reuseport));
	MIX(FIELD(sk, __sk_common.skc_flags));
	MIX(FIELD(sk, sk_rcvbuf));
	MIX(FIELD(sk, sk_rcvlowat));
	MIX(FIELD(sk, sk_peek_off));
	MIX(FIELD(sk, sk_rcvtimeo));
	MIX(FIELD(sk, sk_sndtimeo));
	MIX(FIELD(sk, sk_lingertime));
	MIX(FIELD(sk, sk_max_pacing_rate));
	MIX(FIELD(sk, sk_ll_usec));
	MIX(FIELD(sk, sk_priority));
	MIX(FIELD(sk, sk_tsflags));
	MIX(FIELD(sk, sk_txrehash));

	MIX(FIELD(inet, uc_ttl));
	MIX(FIELD(inet, tos));
	MIX(FIELD(inet, min_ttl));
	MIX(FIELD(inet, pmtudisc));
	MIX(FIELD(inet, inet_flags));
	MIX(FIELD(inet, cmsg_flags));
	MIX(FIELD(inet, recverr));
	MIX(FIELD(inet, freebind));
	MIX(FIELD(inet, transparent));
	MIX(FIELD(inet, bind_address_no_port));
	if (np) {
		MIX(FIELD(np, hop_limit));
		MIX(FIELD(np, pmtudisc));
		MIX(FIELD(np, tclass));
		MIX(FIELD(np, min_hopcount));
		MIX(FIELD(np, rxopt.all));
		MIX(FIELD(np, recverr));
	}

	MIX(POINTER(icsk, icsk_ca_ops));
	MIX(FIELD(icsk, icsk_syn_retries));
	MIX(FIELD(icsk, icsk_user_timeout));
	MIX(FIELD(icsk, icsk_rto_min));
	MIX(FIELD(icsk, icsk_rto_max));
	MIX(FIELD(icsk, icsk_delack_max));
	MIX(FIELD(tp, nonagle));
	MIX(FIELD(tp, thin_lto));
	MIX(FIELD(tp, recvmsg_inq));
	MIX(FIELD(tp, keepalive_time));
	MIX(FIELD(tp, keepalive_intvl));
	MIX(FIELD(tp, keepalive_probes));
	MIX(FIELD(tp, linger2));
	MIX(FIELD(tp, notsent_lowat));
	MIX(FIELD(tp, tcp_tx_delay));

	/* On a connection the kernel changes these by itself. */
	if (state == TCP_CLOSE || (locks & SOCK_SNDBUF_LOCK))
		MIX(FIELD(sk, sk_sndbuf));
	if (state == TCP_CLOSE) {
		MIX(FIELD(tp, window_clamp));
		MIX(FIELD(tp, rx_opt.user_mss));
		MIX(FIELD(icsk, icsk_ack.pingpong));
		MIX(FIELD(icsk, icsk_accept_queue.rskq_defer_accept));
	}

	MIX(FIELD(net, ipv4.sysctl_ip_default_ttl));
	MIX(FIELD(net, ipv4.sysctl_tcp_keepalive_time));
	MIX(FIELD(net, ipv4.sysctl_tcp_keepalive_intvl));
	MIX(FIELD(net, ipv4.sysctl_tcp_keepalive_probes));
	MIX(FIELD(net, ipv4.sysctl_tcp_syn_retries));
	MIX(FIELD(net, ipv4.sysctl_tcp_fin_timeout));
	return hash;
}

#endif
