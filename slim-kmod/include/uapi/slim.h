/* SPDX-License-Identifier: GPL-2.0 WITH Linux-syscall-note */
/* What the daemon and a guard say to each other. */
#ifndef SLIM_UAPI_H
#define SLIM_UAPI_H

#include <linux/types.h>

/* The container accepted this connection, and did not dial it. */
#define SLIM_TAG_INBOUND (1 << 0)
/* The application chose its local address, so it outlasts a failed connect. */
#define SLIM_TAG_BOUND (1 << 1)

/*
 * Marks a host socket as a container's. Addresses and ports are the overlay's,
 * in network byte order. An IPv4 address is held as ::ffff:a.b.c.d.
 */
struct slim_tag {
	__u64 container;
	__be32 local_addr[4];
	__be32 peer_addr[4];
	__be16 local_port;
	__be16 peer_port;
	__u32 flags;
};

#endif
