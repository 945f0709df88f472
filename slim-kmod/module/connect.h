/* SPDX-License-Identifier: GPL-2.0 */
#ifndef SLIM_CONNECT_H
#define SLIM_CONNECT_H

#include <linux/net.h>

int slim_connect(struct socket *sock, struct sockaddr *addr, int len, int flags);
int slim_sendmsg(struct socket *sock, struct msghdr *msg, size_t size);

#endif
