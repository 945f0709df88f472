// SPDX-License-Identifier: GPL-2.0
/*
 * The eBPF guard. These programs hang on the daemon's own cgroup, and so run
 * for every socket that the daemon made, whoever holds it now.
 */
#include "kernel.h"
#include "tags.h"
#include <bpf/bpf_endian.h>
#include <slim_options.h>

char LICENSE[] SEC("license") = "GPL";

#define REFUSE 0
#define ALLOW 1

static __always_inline struct slim_tag *tag_of(struct bpf_sock_addr *ctx)
{
	return bpf_sk_storage_get(&slim_tags, ctx->sk, NULL, 0);
}

static __always_inline void report6(struct bpf_sock_addr *ctx, const __be32 *address, __u32 mask)
{
	ctx->user_ip6[0] = address[0] & mask;
	ctx->user_ip6[1] = address[1] & mask;
	ctx->user_ip6[2] = address[2] & mask;
	ctx->user_ip6[3] = address[3] & mask;
}

/* A disconnect forgets the peer's port, and a local address that the kernel chose. */
static __always_inline bool keeps_address(struct bpf_sock_addr *ctx, struct slim_tag *tag)
{
	return ctx->sk->dst_port || (tag->flags & SLIM_TAG_BOUND);
}

SEC("cgroup/getsockname4")
int slim_local4(struct bpf_sock_addr *ctx)
{
	struct slim_tag *tag = tag_of(ctx);

	if (!tag)
		return ALLOW;
	ctx->user_ip4 = keeps_address(ctx, tag) ? tag->local_addr[3] : 0;
	ctx->user_port = tag->local_port;
	return ALLOW;
}

SEC("cgroup/getsockname6")
int slim_local6(struct bpf_sock_addr *ctx)
{
	struct slim_tag *tag = tag_of(ctx);

	if (!tag)
		return ALLOW;
	report6(ctx, tag->local_addr, keeps_address(ctx, tag) ? ~0U : 0);
	ctx->user_port = tag->local_port;
	return ALLOW;
}

SEC("cgroup/getpeername4")
int slim_peer4(struct bpf_sock_addr *ctx)
{
	struct slim_tag *tag = tag_of(ctx);

	if (!tag)
		return ALLOW;
	ctx->user_ip4 = tag->peer_addr[3];
	ctx->user_port = tag->peer_port;
	return ALLOW;
}

SEC("cgroup/getpeername6")
int slim_peer6(struct bpf_sock_addr *ctx)
{
	struct slim_tag *tag = tag_of(ctx);

	if (!tag)
		return ALLOW;
	report6(ctx, tag->peer_addr, ~0U);
	ctx->user_port = tag->peer_port;
	return ALLOW;
}

/*
 * The kernel asks, with the socket locked, only when a connect starts a new
 * attempt, and not when it waits for one that is under way.
 */
static __always_inline int use_permit(struct slim_tag *tag, __be32 address, __be16 port)
{
	if (!tag->permit_port || tag->permit_port != port || tag->permit_addr != address)
		return REFUSE;
	tag->permit_port = 0;
	return ALLOW;
}

SEC("cgroup/connect4")
int slim_connect4(struct bpf_sock_addr *ctx)
{
	struct slim_tag *tag = tag_of(ctx);

	return tag ? use_permit(tag, ctx->user_ip4, ctx->user_port) : ALLOW;
}

SEC("cgroup/connect6")
int slim_connect6(struct bpf_sock_addr *ctx)
{
	struct slim_tag *tag = tag_of(ctx);

	if (!tag)
		return ALLOW;
	if (ctx->user_ip6[0] || ctx->user_ip6[1] || ctx->user_ip6[2] != bpf_htonl(0xffff))
		return REFUSE;
	return use_permit(tag, ctx->user_ip6[3], ctx->user_port);
}

static __always_inline int refuse_bind(struct bpf_sock_addr *ctx)
{
	if (!tag_of(ctx))
		return ALLOW;
	/* What bind(2) says of any socket that has an address. */
	bpf_set_retval(-EINVAL);
	return REFUSE;
}

SEC("cgroup/bind4")
int slim_bind4(struct bpf_sock_addr *ctx)
{
	return refuse_bind(ctx);
}

SEC("cgroup/bind6")
int slim_bind6(struct bpf_sock_addr *ctx)
{
	return refuse_bind(ctx);
}

/*
 * The supervisor refuses listen on a tagged socket, but another thread can
 * swap the descriptor after it has looked, and no cgroup hook can refuse one.
 * Tied to an interface that does not exist, such a listener hears nothing.
 */
SEC("sockops")
int slim_listen(struct bpf_sock_ops *ctx)
{
	int nowhere = 0x7fffffff;
	struct bpf_sock *sk;

	if (ctx->op != BPF_SOCK_OPS_TCP_LISTEN_CB)
		return ALLOW;
	sk = ctx->sk;
	if (sk && bpf_sk_storage_get(&slim_tags, sk, NULL, 0))
		bpf_setsockopt(ctx, SOL_SOCKET, SO_BINDTOIFINDEX, &nowhere, sizeof(nowhere));
	return ALLOW;
}

/* The kernel's buffer for a value is never shorter than 1 byte, but may be than 8. */
static __always_inline __u64 load_value(struct bpf_sockopt *ctx, int len)
{
	void *value = ctx->optval, *end = ctx->optval_end;

	if (len >= 8 && value + 8 <= end)
		return *(__u64 *)value;
	if (len >= 4 && value + 4 <= end)
		return *(__u32 *)value;
	if (len >= 1 && value + 1 <= end)
		return *(__u8 *)value;
	return 0;
}

static __always_inline void store_value(struct bpf_sockopt *ctx, int len, __u64 new)
{
	void *value = ctx->optval, *end = ctx->optval_end;

	if (len >= 8 && value + 8 <= end)
		*(__u64 *)value = new;
	else if (len >= 4 && value + 4 <= end)
		*(__u32 *)value = new;
	else if (len >= 1 && value + 1 <= end)
		*(__u8 *)value = new;
}

/* A length of 0 tells the kernel to go on with the caller's own buffer. */
static __always_inline int leave_alone(struct bpf_sockopt *ctx)
{
	ctx->optlen = 0;
	return ALLOW;
}

SEC("cgroup/setsockopt")
int slim_set(struct bpf_sockopt *ctx)
{
	struct bpf_sock *sk = ctx->sk;
	struct slim_request request = { .level = ctx->level, .name = ctx->optname, .len = ctx->optlen };
	struct slim_tag *tag;
	int verdict;

	/* Servers set TCP_CORK around every response, and finding the tag is most of our time. */
	if (slim_is_harmless(slim_option_key(request.level, request.name)))
		return leave_alone(ctx);
	tag = bpf_sk_storage_get(&slim_tags, sk, NULL, 0);
	if (!tag)
		return leave_alone(ctx);
	request.value = load_value(ctx, request.len);
	request.is_ipv6 = sk->family == AF_INET6;
	request.has_port = sk->src_port != 0;
	verdict = slim_set_option(tag, &request);
	switch (verdict) {
	case SLIM_PASS:
		return leave_alone(ctx);
	case SLIM_DONE:
		ctx->optlen = -1;
		return ALLOW;
	case SLIM_REWRITE:
		/* Past a page, the kernel would drop our value and use the caller's. */
		if (request.len > 8)
			ctx->optlen = 8;
		store_value(ctx, request.len, request.value);
		return ALLOW;
	default:
		bpf_set_retval(verdict < 0 && verdict > -4096 ? verdict : -EPERM);
		return REFUSE;
	}
}

/*
 * This runs after the kernel has written its own answer to the caller's
 * memory. The one answer that is a secret, SO_ORIGINAL_DST, is trapped first.
 */
SEC("cgroup/getsockopt")
int slim_get(struct bpf_sockopt *ctx)
{
	struct slim_tag *tag = bpf_sk_storage_get(&slim_tags, ctx->sk, NULL, 0);
	__u64 value = 0;
	int verdict = tag ? slim_get_option(tag, ctx->level, ctx->optname, &value) : SLIM_PASS;

	if (verdict < 0) {
		bpf_set_retval(verdict > -4096 ? verdict : -EPERM);
		return REFUSE;
	}
	if (verdict == SLIM_PASS || ctx->retval)
		return leave_alone(ctx);
	store_value(ctx, ctx->optlen, value);
	return ALLOW;
}
