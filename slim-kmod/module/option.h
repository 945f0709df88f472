/* SPDX-License-Identifier: GPL-2.0 */
#ifndef SLIM_OPTION_H
#define SLIM_OPTION_H

#include <linux/net.h>

int slim_setsockopt(struct socket *sock, int level, int name, sockptr_t value, unsigned int len);
int slim_getsockopt(struct socket *sock, int level, int name, char __user *value, int __user *len);

#endif
