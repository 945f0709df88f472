// SPDX-License-Identifier: GPL-2.0
/* The guard of Slim: makes a host TCP socket safe to hand to a container. */
#include <linux/module.h>

#include "device.h"
#include "socket.h"
#include "tag.h"

static int __init slim_init(void)
{
	int err;

	err = slim_socket_init();
	if (err)
		return err;
	err = slim_tags_init();
	if (err)
		return err;
	err = slim_device_init();
	if (err)
		slim_tags_exit();
	return err;
}

static void __exit slim_exit(void)
{
	slim_device_exit();
	slim_tags_exit();
}

module_init(slim_init);
module_exit(slim_exit);
MODULE_DESCRIPTION("Guard for the host sockets that Slim gives to containers");
MODULE_LICENSE("GPL");
MODULE_VERSION("0.1.0");
