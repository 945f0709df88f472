/* SPDX-License-Identifier: GPL-2.0 */
#ifndef SLIM_SOCKET_H
#define SLIM_SOCKET_H

#include <linux/net.h>
#include <uapi/slim.h>

struct slim_family {
	/* What a tagged socket's ops point to. */
	struct proto_ops guarded;
	const struct proto_ops *kernel;
};

/* The operations that a tagged socket had before. */
static inline const struct proto_ops *slim_kernel_ops(const struct socket *sock)
{
	return container_of(READ_ONCE(sock->ops), struct slim_family, guarded)->kernel;
}

int slim_socket_init(void);
int slim_socket_tag(struct socket *sock, const struct slim_tag *tag);
bool slim_socket_is_tagged(const struct socket *sock);

#endif
