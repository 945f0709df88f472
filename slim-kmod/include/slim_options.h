/* SPDX-License-Identifier: GPL-2.0 */
/*
 * What the holder of a tagged socket may do with socket options. The module
 * and the eBPF guard both compile this, so their rules cannot drift apart.
 *
 * Options appear by number, which are the same on x86-64 and aarch64, because
 * a BPF program cannot include the headers that name them.
 */
#ifndef SLIM_OPTIONS_H
#define SLIM_OPTIONS_H

#include <linux/errno.h>
#include <uapi/slim.h>

#define SLIM_OPTION(level, name) ((level) << 16 | (name))
#define SLIM_SOCKET(name) SLIM_OPTION(1, name)
#define SLIM_IP(name) SLIM_OPTION(0, name)
#define SLIM_TCP(name) SLIM_OPTION(6, name)
#define SLIM_IPV6(name) SLIM_OPTION(41, name)

#define SLIM_SO_PRIORITY SLIM_SOCKET(12)
#define SLIM_SO_TIMESTAMPING SLIM_SOCKET(37)
#define SLIM_SO_MAX_PACING_RATE SLIM_SOCKET(47)
#define SLIM_SO_TIMESTAMPING_NEW SLIM_SOCKET(65)
#define SLIM_IP_TOS SLIM_IP(1)
#define SLIM_IP_PKTINFO SLIM_IP(8)
#define SLIM_IPV6_V6ONLY SLIM_IPV6(26)
#define SLIM_IPV6_RECVPKTINFO SLIM_IPV6(49)
#define SLIM_IPV6_TCLASS SLIM_IPV6(67)

/* Without it, a transmit timestamp comes with the packet, host addresses and all. */
#define SLIM_TIMESTAMPING_TSONLY (1 << 11)
#define SLIM_NO_RATE_LIMIT (~0ULL)

/* What to do with a setsockopt. A negative verdict is an errno to fail with. */
enum slim_verdict {
	/* The kernel handles it. */
	SLIM_PASS,
	/* It has succeeded, and the kernel must not see it. */
	SLIM_DONE,
	/* The kernel handles it, with the value that the verdict left, at the same length. */
	SLIM_REWRITE,
};

/* A setsockopt, and the socket that it is aimed at. */
struct slim_request {
	int level;
	int name;
	int len;
	/* The first 8 bytes of the value, or all of it followed by zeroes. */
	__u64 value;
	int is_ipv6;
	/* Whether the socket holds a port, as it does from connect until it is disconnected. */
	int has_port;
};

static __always_inline int slim_option_key(int level, int name)
{
	return (level | name) & ~0x7fff ? -1 : SLIM_OPTION(level, name);
}

/* Options whose effect stays within the connection. Anything newer is refused. */
static __always_inline int slim_is_harmless(int key)
{
	switch (key) {
	case SLIM_SOCKET(1) ... SLIM_SOCKET(11): /* SO_DEBUG to SO_NO_CHECK */
	case SLIM_SOCKET(13) ... SLIM_SOCKET(21): /* SO_LINGER to SO_SNDTIMEO */
	case SLIM_SOCKET(27) ... SLIM_SOCKET(35): /* SO_DETACH_FILTER to SO_TIMESTAMPNS */
	case SLIM_SOCKET(38) ... SLIM_SOCKET(46): /* SO_PROTOCOL to SO_BUSY_POLL */
	case SLIM_SOCKET(49): /* SO_INCOMING_CPU */
	case SLIM_SOCKET(53): /* SO_CNX_ADVICE */
	case SLIM_SOCKET(60): /* SO_ZEROCOPY */
	case SLIM_SOCKET(63) ... SLIM_SOCKET(64): /* SO_TIMESTAMP_NEW, SO_TIMESTAMPNS_NEW */
	case SLIM_SOCKET(66) ... SLIM_SOCKET(67): /* SO_RCVTIMEO_NEW, SO_SNDTIMEO_NEW */
	case SLIM_SOCKET(69) ... SLIM_SOCKET(70): /* SO_PREFER_BUSY_POLL, SO_BUSY_POLL_BUDGET */
	case SLIM_SOCKET(72): /* SO_BUF_LOCK */
	case SLIM_SOCKET(74): /* SO_TXREHASH */
	case SLIM_IP(2): /* IP_TTL */
	case SLIM_IP(6) ... SLIM_IP(7): /* IP_RECVOPTS, IP_RETOPTS */
	case SLIM_IP(10) ... SLIM_IP(13): /* IP_MTU_DISCOVER to IP_RECVTOS */
	case SLIM_IP(15): /* IP_FREEBIND */
	case SLIM_IP(20) ... SLIM_IP(21): /* IP_RECVORIGDSTADDR, IP_MINTTL */
	case SLIM_IP(24): /* IP_BIND_ADDRESS_NO_PORT */
	case SLIM_IPV6(16): /* IPV6_UNICAST_HOPS */
	case SLIM_IPV6(23): /* IPV6_MTU_DISCOVER */
	case SLIM_IPV6(25): /* IPV6_RECVERR */
	case SLIM_IPV6(51): /* IPV6_RECVHOPLIMIT */
	case SLIM_IPV6(66): /* IPV6_RECVTCLASS */
	case SLIM_IPV6(73): /* IPV6_MINHOPCOUNT */
	case SLIM_TCP(1) ... SLIM_TCP(13): /* TCP_NODELAY to TCP_CONGESTION */
	case SLIM_TCP(16) ... SLIM_TCP(18): /* TCP_THIN_LINEAR_TIMEOUTS to TCP_USER_TIMEOUT */
	case SLIM_TCP(23): /* TCP_FASTOPEN */
	case SLIM_TCP(25): /* TCP_NOTSENT_LOWAT */
	case SLIM_TCP(34): /* TCP_FASTOPEN_NO_COOKIE */
	case SLIM_TCP(36) ... SLIM_TCP(37): /* TCP_INQ, TCP_TX_DELAY */
	case SLIM_TCP(44) ... SLIM_TCP(46): /* TCP_RTO_MAX_MS to TCP_DELACK_MAX_US */
		return 1;
	default:
		return 0;
	}
}

static __always_inline __u64 slim_effective_rate(const struct slim_tag *tag)
{
	return tag->rate_wanted < tag->rate_limit ? tag->rate_wanted : tag->rate_limit;
}

/* Setting IP_TOS also sets the priority, as in the kernel's rt_tos2priority. */
static __always_inline void slim_set_tos(struct slim_tag *tag, __u32 tos)
{
	tos &= 0xfc;
	if (tos != tag->shadow[SLIM_SHADOW_TOS])
		tag->shadow[SLIM_SHADOW_PRIORITY] = 0x4620 >> (tos >> 3 & 3) * 4 & 0xf;
	tag->shadow[SLIM_SHADOW_TOS] = tos;
}

static __always_inline int slim_set_rate(struct slim_tag *tag, struct slim_request *request)
{
	__u32 narrow = request->value;
	__u64 rate;

	if (request->len >= 8)
		tag->rate_wanted = request->value;
	else
		tag->rate_wanted = narrow == ~0U ? SLIM_NO_RATE_LIMIT : narrow;
	rate = slim_effective_rate(tag);
	/* In 32 bits, all ones would mean no limit. */
	if (request->len < 8 && rate != SLIM_NO_RATE_LIMIT && rate >= ~0U)
		rate = ~0U - 1;
	request->value = rate;
	return SLIM_REWRITE;
}

/* Judges a setsockopt, and records it in the tag if it is shadowed. */
static __always_inline int slim_set_option(struct slim_tag *tag, struct slim_request *request)
{
	int key = slim_option_key(request->level, request->name);
	int value = request->value;

	if (slim_is_harmless(key))
		return SLIM_PASS;
	if (request->level == 41 && !request->is_ipv6)
		return -ENOPROTOOPT;

	/* The IP level takes a value of any length. */
	if (request->len < 4 && request->level == 0)
		value &= 0xff;
	else if (request->len < 4 && request->level == 1 && key != SLIM_SOCKET(25) /* a name */)
		return -EINVAL;

	switch (key) {
	case SLIM_IP_TOS:
		slim_set_tos(tag, value);
		return SLIM_DONE;
	case SLIM_IP_PKTINFO:
		tag->shadow[SLIM_SHADOW_PKTINFO] = !!value;
		return SLIM_DONE;
	case SLIM_IPV6_RECVPKTINFO:
		if (request->len < 4)
			return -EINVAL;
		tag->shadow[SLIM_SHADOW_PKTINFO6] = !!value;
		return SLIM_DONE;
	case SLIM_IPV6_TCLASS:
		if (request->len < 4 || value < -1 || value > 0xff)
			return -EINVAL;
		tag->shadow[SLIM_SHADOW_TCLASS] = value == -1 ? 0 : value & 0xfc;
		return SLIM_DONE;
	case SLIM_IPV6_V6ONLY:
		if (request->len < 4 || request->has_port)
			return -EINVAL;
		tag->shadow[SLIM_SHADOW_V6ONLY] = !!value;
		return SLIM_DONE;
	case SLIM_SO_PRIORITY:
		if (value < 0 || value > 6)
			return -EPERM;
		tag->shadow[SLIM_SHADOW_PRIORITY] = value;
		return SLIM_DONE;
	case SLIM_SO_MAX_PACING_RATE:
		return slim_set_rate(tag, request);
	case SLIM_SO_TIMESTAMPING:
	case SLIM_SO_TIMESTAMPING_NEW:
		tag->shadow[SLIM_SHADOW_TIMESTAMPING] = value;
		request->value |= SLIM_TIMESTAMPING_TSONLY;
		return SLIM_REWRITE;
	case SLIM_IP(4): /* IP_OPTIONS, which sshd clears */
		return request->len ? -EPERM : SLIM_DONE;
	case SLIM_TCP(31): /* TCP_ULP: to a kTLS user, this kernel has no "tls" */
		return -ENOENT;
	case SLIM_SOCKET(25) ... SLIM_SOCKET(26): /* SO_BINDTODEVICE, SO_ATTACH_FILTER */
	case SLIM_SOCKET(36): /* SO_MARK */
	case SLIM_SOCKET(50): /* SO_ATTACH_BPF */
	case SLIM_SOCKET(61) ... SLIM_SOCKET(62): /* SO_TXTIME, SO_BINDTOIFINDEX */
		return -EPERM;
	default:
		return -ENOPROTOOPT;
	}
}

/*
 * Judges a getsockopt. After SLIM_REWRITE, the kernel's answer is to be
 * replaced by `value`, at the length that the kernel gave, up to 8 bytes.
 */
static __always_inline int slim_get_option(const struct slim_tag *tag, int level, int name,
					   __u64 *value)
{
	switch (slim_option_key(level, name)) {
	case SLIM_IP_TOS:
		*value = tag->shadow[SLIM_SHADOW_TOS];
		return SLIM_REWRITE;
	case SLIM_IP_PKTINFO:
		*value = tag->shadow[SLIM_SHADOW_PKTINFO];
		return SLIM_REWRITE;
	case SLIM_IPV6_RECVPKTINFO:
		*value = tag->shadow[SLIM_SHADOW_PKTINFO6];
		return SLIM_REWRITE;
	case SLIM_IPV6_TCLASS:
		*value = tag->shadow[SLIM_SHADOW_TCLASS];
		return SLIM_REWRITE;
	case SLIM_IPV6_V6ONLY:
		*value = tag->shadow[SLIM_SHADOW_V6ONLY];
		return SLIM_REWRITE;
	case SLIM_SO_PRIORITY:
		*value = tag->shadow[SLIM_SHADOW_PRIORITY];
		return SLIM_REWRITE;
	case SLIM_SO_TIMESTAMPING:
		*value = tag->shadow[SLIM_SHADOW_TIMESTAMPING];
		return SLIM_REWRITE;
	case SLIM_IP(80): /* SO_ORIGINAL_DST: no entry, as for any untranslated connection */
	case SLIM_IPV6(80):
		return -ENOENT;
	case SLIM_IP(41): /* IP_MSFILTER and MCAST_MSFILTER tell which interfaces exist */
	case SLIM_IP(48):
	case SLIM_IPV6(48):
	case SLIM_IP(64) ... SLIM_IP(79): /* the host's packet filter */
	case SLIM_IP(81) ... SLIM_IP(0x7fff):
	case SLIM_IPV6(64) ... SLIM_IPV6(65):
	case SLIM_IPV6(68) ... SLIM_IPV6(69):
	case -1:
		return -ENOPROTOOPT;
	default:
		return SLIM_PASS;
	}
}

#endif
