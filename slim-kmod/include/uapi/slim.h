/* SPDX-License-Identifier: GPL-2.0 WITH Linux-syscall-note */
/*
 * What the daemon and a guard say to each other.
 *
 * The eBPF guard keeps a struct slim_tag in socket storage. The module takes
 * the ioctls below on /dev/slim, which only a process with CAP_NET_ADMIN in
 * the initial user namespace can open. Tags outlast that descriptor, so a
 * daemon can be restarted. Each daemon sees every tag, and knows its own by
 * their containers.
 *
 * Within one SLIM_ABI_VERSION, layouts and numbers never change. Reserved
 * fields and unknown flags must be zero, or the call fails with EINVAL.
 */
#ifndef SLIM_UAPI_H
#define SLIM_UAPI_H

#include <linux/ioctl.h>
#include <linux/types.h>

#define SLIM_ABI_VERSION 1

/* The container accepted this connection, and did not dial it. */
#define SLIM_TAG_INBOUND (1 << 0)
/* The application chose its local address, so it outlasts a failed connect. */
#define SLIM_TAG_BOUND (1 << 1)

/* Options that the holder sets and reads back, and that the host never sees. */
enum slim_shadow {
	SLIM_SHADOW_TOS,
	SLIM_SHADOW_TCLASS,
	SLIM_SHADOW_PRIORITY,
	SLIM_SHADOW_V6ONLY,
	SLIM_SHADOW_PKTINFO,
	SLIM_SHADOW_PKTINFO6,
	SLIM_SHADOW_TIMESTAMPING,
	SLIM_SHADOWS = 8
};

/*
 * Marks a host socket as a container's. Addresses and ports are in network
 * byte order. An IPv4 overlay address is held as ::ffff:a.b.c.d.
 */
struct slim_tag {
	__u64 container;
	/* What getsockname and getpeername say. */
	__be32 local_addr[4];
	__be32 peer_addr[4];
	__be16 local_port;
	__be16 peer_port;
	__u32 flags;
	/*
	 * The socket may start one connection, to this host address, and the
	 * guard then clears the port. It can never connect anywhere else.
	 */
	__be32 permit_addr;
	__be16 permit_port;
	__u16 reserved;
	/* In bytes a second: the most that policy allows, and what the holder asked for. */
	__u64 rate_limit;
	__u64 rate_wanted;
	__u32 shadow[SLIM_SHADOWS];
};

/* The module sees setsockopt at SOL_SOCKET. Without this, that needs SLIM_IOC_SET_OPTION. */
#define SLIM_FEATURE_SOL_SOCKET (1 << 0)

struct slim_info {
	__u32 abi_version;
	__u32 features;
	/* How many tags exist. */
	__u64 tags;
};

struct slim_socket {
	__s32 fd;
	__u32 reserved;
	struct slim_tag tag;
};

struct slim_entry {
	/* Names the socket in other calls. It is never 0, and never reused. */
	__u64 id;
	__u64 inode;
	struct slim_tag tag;
};

struct slim_list {
	/* In: list sockets whose id is greater than this. */
	__u64 after;
	/* In: a pointer to struct slim_entry[count]. */
	__u64 entries;
	/* In: how many fit. Out: how many were written, in order of id; 0 at the end. */
	__u32 count;
	__u32 reserved;
};

struct slim_limit {
	__u64 id;
	__u64 rate_limit;
};

struct slim_option {
	__s32 fd;
	__s32 level;
	__s32 name;
	__u32 len;
	/* A pointer to len bytes. */
	__u64 value;
};

#define SLIM_IOC_MAGIC 0xE5

#define SLIM_IOC_INFO _IOR(SLIM_IOC_MAGIC, 0, struct slim_info)
/*
 * Tags a plain TCP socket that is not listening. Fails with EEXIST if it has a
 * tag, and with EPROTOTYPE if it is any other kind of socket.
 */
#define SLIM_IOC_TAG _IOW(SLIM_IOC_MAGIC, 1, struct slim_socket)
/* Reads a socket's tag. Fails with ENOENT if it has none. */
#define SLIM_IOC_GET_TAG _IOWR(SLIM_IOC_MAGIC, 2, struct slim_socket)
#define SLIM_IOC_LIST _IOWR(SLIM_IOC_MAGIC, 3, struct slim_list)
/*
 * Aborts the socket with this id, and takes away its permit. Its holders get
 * ECONNABORTED, and its peer a reset. Fails with ENOENT if it has been closed.
 */
#define SLIM_IOC_REVOKE _IOW(SLIM_IOC_MAGIC, 4, __u64)
/* Does the same to every socket of this container, and returns their number. */
#define SLIM_IOC_REVOKE_CONTAINER _IOW(SLIM_IOC_MAGIC, 5, __u64)
/* Changes a socket's rate_limit, with effect at once. ENOENT as above. */
#define SLIM_IOC_LIMIT _IOW(SLIM_IOC_MAGIC, 6, struct slim_limit)
/* setsockopt(2) on a tagged socket, under the rules that its holder is under. */
#define SLIM_IOC_SET_OPTION _IOW(SLIM_IOC_MAGIC, 7, struct slim_option)

#endif
