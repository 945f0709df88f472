// SPDX-License-Identifier: GPL-2.0
/*
 * A tc classifier, attached only while the policy shapes some container. It
 * finds whose packet this is, marks it, and says whether it has to go through
 * the HTB link. Nothing that a container can set has a say in any of that.
 */
#include "kernel.h"
#include "tags.h"
#include <bpf/bpf_endian.h>

char LICENSE[] SEC("license") = "GPL";

#define LET_BY 0
#define REDIRECT -1

#define ETH_HLEN 14
#define ETH_P_IP 0x0800
#define ETH_P_IPV6 0x86dd
#define IPPROTO_UDP 17
#define LOOPBACK 1
#define NO_DSCP 0xff
#define SECOND 1000000000ULL
#define BURST (SECOND / 10)

enum owner_kind { BY_CONTAINER, BY_LINK, BY_ADDRESS };

/* src/classifier.rs mirrors these two. */
struct owner {
	__u64 kind;
	__u64 id;
};

struct treatment {
	/* Bytes a second for each connection, or 0. */
	__u64 per_connection;
	/* HTB classes, as priorities: for a packet that leaves the host, and one that does not. */
	__u32 class;
	__u32 local_class;
	/* A class that holds nothing, since a classifier cannot drop. */
	__u32 drop_class;
	/* The UDP port of the overlay. */
	__be16 vxlan_port;
	__u8 dscp;
	__u8 unused;
};

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 16384);
	__type(key, struct owner);
	__type(value, struct treatment);
} slim_owners SEC(".maps");

/* For each connection, the time at which it will have paid for what it has sent. */
struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 16384);
	__type(key, struct owner);
	__type(value, __u64);
} slim_flows SEC(".maps");

static __always_inline __u64 load(struct __sk_buff *skb, __u32 offset, __u32 size)
{
	__u64 value = 0;

	bpf_skb_load_bytes(skb, offset, &value, size);
	return value;
}

static __always_inline struct treatment *find(enum owner_kind kind, __u64 id)
{
	struct owner owner = { kind, id };

	return bpf_map_lookup_elem(&slim_owners, &owner);
}

/* `ip` is where the IP header starts. The two ECN bits stay as they are. */
static __always_inline void mark(struct __sk_buff *skb, __u32 ip, __u8 dscp)
{
	__be16 old = load(skb, ip, 2), new;

	if (dscp == NO_DSCP)
		return;
	if (skb->protocol == bpf_htons(ETH_P_IP)) {
		new = bpf_htons((bpf_ntohs(old) & 0xff03) | dscp << 2);
		bpf_l3_csum_replace(skb, ip + 10, old, new, 2);
		bpf_skb_store_bytes(skb, ip, &new, 2, 0);
	} else if (skb->protocol == bpf_htons(ETH_P_IPV6)) {
		new = bpf_htons((bpf_ntohs(old) & 0xf03f) | dscp << 6);
		bpf_skb_store_bytes(skb, ip, &new, 2, BPF_F_RECOMPUTE_CSUM);
	}
}

static __always_inline bool is_over(struct __sk_buff *skb, struct owner *flow, __u64 rate)
{
	__u64 now = bpf_ktime_get_ns(), *paid = bpf_map_lookup_elem(&slim_flows, flow);

	if (!paid) {
		bpf_map_update_elem(&slim_flows, flow, &now, BPF_NOEXIST);
		return false;
	}
	if (*paid > now + BURST)
		return true;
	*paid = (*paid > now ? *paid : now) + skb->len * SECOND / rate;
	return false;
}

static __always_inline int send_to(struct __sk_buff *skb, __u32 class)
{
	if (!class)
		return LET_BY;
	skb->priority = class;
	return REDIRECT;
}

/* A container's own sockets cannot be paced from outside, so their excess is dropped. */
static __always_inline int from_veth(struct __sk_buff *skb, struct treatment *treatment)
{
	bool v4 = skb->protocol == bpf_htons(ETH_P_IP);
	__u32 ports = ETH_HLEN + (v4 ? (load(skb, ETH_HLEN, 1) & 0xf) * 4 : 40);
	struct owner flow = {
		(__u64)skb->ifindex << 32 | load(skb, ETH_HLEN + (v4 ? 16 : 36), 4),
		load(skb, ports, 4),
	};

	mark(skb, ETH_HLEN, treatment->dscp);
	if (treatment->per_connection && is_over(skb, &flow, treatment->per_connection))
		return send_to(skb, treatment->drop_class);
	return send_to(skb, treatment->class);
}

/* Pacing holds a host socket to its rate. This only catches one that pacing has missed. */
static __always_inline int from_socket(struct __sk_buff *skb, __u32 ip, struct treatment *treatment)
{
	struct owner flow = { 0, bpf_get_socket_cookie(skb) };

	mark(skb, ip, treatment->dscp);
	if (treatment->per_connection && is_over(skb, &flow, treatment->per_connection * 5 / 4))
		return send_to(skb, treatment->drop_class);
	return send_to(skb, skb->ifindex == LOOPBACK ? treatment->local_class : treatment->class);
}

/* An overlay packet has been shaped at its veth. Its outer header is still to be marked. */
static __always_inline void mark_tunnel(struct __sk_buff *skb, __u32 ip)
{
	const __u32 udp = ip + 20, inner = udp + 8 + 8 + ETH_HLEN;
	struct treatment *treatment;
	bool v4;

	if (skb->protocol != bpf_htons(ETH_P_IP) || load(skb, ip + 9, 1) != IPPROTO_UDP)
		return;
	v4 = load(skb, inner - 2, 2) == bpf_htons(ETH_P_IP);
	/* Two networks may have the same address, so the VNI counts too. */
	treatment = find(BY_ADDRESS, load(skb, udp + 12, 4) << 32 | load(skb, inner + (v4 ? 12 : 20), 4));
	if (treatment && load(skb, udp + 2, 2) == treatment->vxlan_port)
		mark(skb, ip, treatment->dscp);
}

SEC("tc")
int slim_classify(struct __sk_buff *skb)
{
	struct treatment *treatment = find(BY_LINK, skb->ifindex);
	struct slim_tag *tag = NULL;
	struct bpf_sock *sk = skb->sk;
	__u32 ip;

	if (treatment)
		return from_veth(skb, treatment);
	/* A link such as WireGuard has no Ethernet header. */
	ip = load(skb, ETH_HLEN - 2, 2) == skb->protocol ? ETH_HLEN : 0;
	if (sk && (sk = bpf_sk_fullsock(sk)))
		tag = bpf_sk_storage_get(&slim_tags, sk, NULL, 0);
	if (tag && (treatment = find(BY_CONTAINER, tag->container)))
		return from_socket(skb, ip, treatment);
	mark_tunnel(skb, ip);
	return LET_BY;
}
