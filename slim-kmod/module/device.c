// SPDX-License-Identifier: GPL-2.0
/* /dev/slim. uapi/slim.h says what each ioctl does. */
#include <linux/cred.h>
#include <linux/file.h>
#include <linux/fs.h>
#include <linux/miscdevice.h>
#include <linux/module.h>
#include <linux/uaccess.h>

#include "compat.h"
#include "device.h"
#include "option.h"
#include "socket.h"
#include "tag.h"

static long get_info(struct slim_info __user *arg)
{
	struct slim_info info = {
		.abi_version = SLIM_ABI_VERSION,
		.features = SLIM_FEATURES,
		.tags = slim_tag_count(),
	};

	return copy_to_user(arg, &info, sizeof(info)) ? -EFAULT : 0;
}

static long tag_socket(struct slim_socket __user *arg)
{
	struct slim_socket request;
	struct socket *sock;
	int err;

	if (copy_from_user(&request, arg, sizeof(request)))
		return -EFAULT;
	if (request.reserved || request.tag.reserved ||
	    request.tag.flags & ~(SLIM_TAG_INBOUND | SLIM_TAG_BOUND))
		return -EINVAL;
	sock = sockfd_lookup(request.fd, &err);
	if (!sock)
		return err;
	err = slim_socket_tag(sock, &request.tag);
	sockfd_put(sock);
	return err;
}

/* The result is to be handed to sockfd_put. */
static struct socket *tagged_socket(int fd)
{
	int err;
	struct socket *sock = sockfd_lookup(fd, &err);

	if (!sock)
		return ERR_PTR(err);
	if (slim_socket_is_tagged(sock))
		return sock;
	sockfd_put(sock);
	return ERR_PTR(-ENOENT);
}

static long get_tag(struct slim_socket __user *arg)
{
	struct slim_socket request;
	struct socket *sock;

	if (copy_from_user(&request, arg, sizeof(request)))
		return -EFAULT;
	if (request.reserved)
		return -EINVAL;
	sock = tagged_socket(request.fd);
	if (IS_ERR(sock))
		return PTR_ERR(sock);
	slim_tag_read(slim_tag_of(sock), &request.tag);
	sockfd_put(sock);
	return copy_to_user(arg, &request, sizeof(request)) ? -EFAULT : 0;
}

static long list_tags(struct slim_list __user *arg)
{
	struct slim_entry __user *entries;
	struct slim_entry entry = {};
	struct slim_record *record;
	struct slim_list list;
	u32 count;

	if (copy_from_user(&list, arg, sizeof(list)))
		return -EFAULT;
	if (list.reserved)
		return -EINVAL;
	entries = u64_to_user_ptr(list.entries);
	entry.id = list.after;
	for (count = 0; count < list.count && entry.id != U64_MAX; count++) {
		record = slim_tag_get(entry.id + 1, U64_MAX);
		if (!record)
			break;
		entry.id = record->id;
		entry.inode = record->inode;
		slim_tag_read(record, &entry.tag);
		slim_tag_put(record);
		if (copy_to_user(&entries[count], &entry, sizeof(entry)))
			return -EFAULT;
		cond_resched();
	}
	return put_user(count, &arg->count);
}

static long revoke_socket(u64 __user *arg)
{
	struct slim_record *record;
	int err;
	u64 id;

	if (get_user(id, arg))
		return -EFAULT;
	record = slim_tag_get(id, id);
	if (!record)
		return -ENOENT;
	err = slim_tag_revoke(record);
	slim_tag_put(record);
	return err;
}

static long revoke_container(u64 __user *arg)
{
	/* Stopping here ends the walk, however fast new sockets are tagged. */
	u64 last = slim_tag_last_id();
	struct slim_record *record;
	u64 container, id = 0;
	long count = 0;

	if (get_user(container, arg))
		return -EFAULT;
	while (id < last && (record = slim_tag_get(id + 1, last))) {
		id = record->id;
		if (record->container == container && !slim_tag_revoke(record))
			count++;
		slim_tag_put(record);
		cond_resched();
	}
	return count;
}

static long limit_socket(struct slim_limit __user *arg)
{
	struct slim_record *record;
	struct slim_limit limit;
	int err;

	if (copy_from_user(&limit, arg, sizeof(limit)))
		return -EFAULT;
	record = slim_tag_get(limit.id, limit.id);
	if (!record)
		return -ENOENT;
	err = slim_tag_limit(record, limit.rate_limit);
	slim_tag_put(record);
	return err;
}

/* The daemon's capabilities must not unlock SO_RCVBUFFORCE and the like for a container. */
static int set_option_unprivileged(struct socket *sock, const struct slim_option *option)
{
	struct cred *powerless = prepare_creds();
	const struct cred *daemon;
	int err;

	if (!powerless)
		return -ENOMEM;
	cap_clear(powerless->cap_effective);
	daemon = override_creds(powerless);
	err = slim_setsockopt(sock, option->level, option->name,
			      USER_SOCKPTR(u64_to_user_ptr(option->value)), option->len);
	revert_creds(daemon);
	put_cred(powerless);
	return err;
}

static long set_option(struct slim_option __user *arg)
{
	struct slim_option option;
	struct socket *sock;
	int err;

	if (copy_from_user(&option, arg, sizeof(option)))
		return -EFAULT;
	if (option.len > INT_MAX)
		return -EINVAL;
	sock = tagged_socket(option.fd);
	if (IS_ERR(sock))
		return PTR_ERR(sock);
	err = set_option_unprivileged(sock, &option);
	sockfd_put(sock);
	return err;
}

static long device_ioctl(struct file *file, unsigned int cmd, unsigned long address)
{
	void __user *arg = (void __user *)address;

	switch (cmd) {
	case SLIM_IOC_INFO:
		return get_info(arg);
	case SLIM_IOC_TAG:
		return tag_socket(arg);
	case SLIM_IOC_GET_TAG:
		return get_tag(arg);
	case SLIM_IOC_LIST:
		return list_tags(arg);
	case SLIM_IOC_REVOKE:
		return revoke_socket(arg);
	case SLIM_IOC_REVOKE_CONTAINER:
		return revoke_container(arg);
	case SLIM_IOC_LIMIT:
		return limit_socket(arg);
	case SLIM_IOC_SET_OPTION:
		return set_option(arg);
	default:
		return -ENOTTY;
	}
}

static int device_open(struct inode *inode, struct file *file)
{
	return capable(CAP_NET_ADMIN) ? nonseekable_open(inode, file) : -EPERM;
}

static const struct file_operations device_operations = {
	.owner = THIS_MODULE,
	.open = device_open,
	.unlocked_ioctl = device_ioctl,
	.compat_ioctl = compat_ptr_ioctl,
};

static struct miscdevice device = {
	.minor = MISC_DYNAMIC_MINOR,
	.name = "slim",
	.fops = &device_operations,
	.mode = 0600,
};

int slim_device_init(void)
{
	return misc_register(&device);
}

void slim_device_exit(void)
{
	misc_deregister(&device);
}
