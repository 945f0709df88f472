// SPDX-License-Identifier: GPL-2.0
/*
 * The eBPF guard. These programs hang on the daemon's own cgroup, and so run
 * for every socket that the daemon made, whoever holds it now.
 */
#include "kernel.h"
#include <bpf/bpf_endian.h>
#include <uapi/slim.h>

char LICENSE[] SEC("license") = "GPL";

#define REFUSE 0
#define ALLOW 1

const volatile __u64 daemon_cgroup;

struct {
	__uint(type, BPF_MAP_TYPE_SK_STORAGE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, int);
	__type(value, struct slim_tag);
} slim_tags SEC(".maps");

static __always_inline struct slim_tag *tag_of(struct bpf_sock_addr *ctx)
{
	return bpf_sk_storage_get(&slim_tags, ctx->sk, NULL, 0);
}

static __always_inline void report6(struct bpf_sock_addr *ctx, const __be32 *address)
{
	ctx->user_ip6[0] = address[0];
	ctx->user_ip6[1] = address[1];
	ctx->user_ip6[2] = address[2];
	ctx->user_ip6[3] = address[3];
}

/*
 * A disconnect forgets a local address that the kernel chose. When the host
 * socket has forgotten its own, the overlay address goes the same way.
 */
SEC("cgroup/getsockname4")
int slim_local4(struct bpf_sock_addr *ctx)
{
	struct slim_tag *tag = tag_of(ctx);

	if (!tag)
		return ALLOW;
	if (ctx->user_ip4 || (tag->flags & SLIM_TAG_BOUND))
		ctx->user_ip4 = tag->local_addr[3];
	ctx->user_port = tag->local_port;
	return ALLOW;
}

SEC("cgroup/getsockname6")
int slim_local6(struct bpf_sock_addr *ctx)
{
	struct slim_tag *tag = tag_of(ctx);

	if (!tag)
		return ALLOW;
	if (ctx->user_ip6[3] || (tag->flags & SLIM_TAG_BOUND))
		report6(ctx, tag->local_addr);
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
	report6(ctx, tag->peer_addr);
	ctx->user_port = tag->peer_port;
	return ALLOW;
}

/*
 * The kernel asks only when a connect starts a new attempt, not when it waits
 * for one that is under way. Starting one is the daemon's business.
 */
static __always_inline int daemon_only(struct bpf_sock_addr *ctx)
{
	return !tag_of(ctx) || bpf_get_current_cgroup_id() == daemon_cgroup ? ALLOW : REFUSE;
}

SEC("cgroup/connect4")
int slim_connect4(struct bpf_sock_addr *ctx)
{
	return daemon_only(ctx);
}

SEC("cgroup/connect6")
int slim_connect6(struct bpf_sock_addr *ctx)
{
	return daemon_only(ctx);
}

static __always_inline int refuse_bind(struct bpf_sock_addr *ctx)
{
	if (!tag_of(ctx))
		return ALLOW;
	/* What bind(2) says of any socket that has an address. */
	bpf_set_retval(-22 /* EINVAL */);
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
