/* The ioctls that make, read and list tags. */
#include <linux/capability.h>
#include <sys/stat.h>
#include <sys/wait.h>

#include "selftest.h"

static void opening_takes_cap_net_admin(void)
{
	struct __user_cap_header_struct header = { .version = _LINUX_CAPABILITY_VERSION_3 };
	struct __user_cap_data_struct caps[2];
	struct stat device;
	int status;
	pid_t child;

	CHECK(!fstat(guard, &device) && device.st_mode == (S_IFCHR | 0600));
	CHECK((child = fork()) >= 0);
	if (!child) {
		CHECK(!syscall(SYS_capget, &header, caps));
		caps[0].effective &= ~(1U << CAP_NET_ADMIN);
		CHECK(!syscall(SYS_capset, &header, caps));
		FAILS(open("/dev/slim", O_RDWR), EPERM);
		_exit(0);
	}
	CHECK(waitpid(child, &status, 0) == child && status == 0);
}

static void a_tag_lasts_as_long_as_its_socket(int family)
{
	struct slim_tag given = sample_tag(7), kept;
	int fd = tcp_socket(family), copy = dup(fd);

	CHECK(info().abi_version == SLIM_ABI_VERSION && info().tags == 0);
	FAILS(ioctl(guard, SLIM_IOC_GET_TAG, &(struct slim_socket){ .fd = fd }), ENOENT);
	CHECK(!put_tag(fd, given));
	FAILS(put_tag(copy, given), EEXIST);
	close(fd);
	kept = tag_of(copy);
	CHECK(!memcmp(&given, &kept, sizeof(given)) && info().tags == 1);
	close(copy);
	CHECK(info().tags == 0);
}

static void only_plain_tcp_is_tagged(int family)
{
	int deferred = tcp_socket(family);
	int others[] = { socket(family, SOCK_DGRAM, 0), socket(AF_UNIX, SOCK_STREAM, 0),
			 listen_on_loopback(family, 1).fd, deferred };

	CHECK(!set_int(deferred, IPPROTO_TCP, TCP_FASTOPEN_CONNECT, 1));
	for (size_t i = 0; i < sizeof(others) / sizeof(*others); i++) {
		FAILS(put_tag(others[i], sample_tag(0)), EPROTOTYPE);
		close(others[i]);
	}
	FAILS(put_tag(guard, sample_tag(0)), ENOTSOCK);
	FAILS(put_tag(-1, sample_tag(0)), EBADF);
}

static void malformed_requests_are_refused(void)
{
	const unsigned long calls[] = { SLIM_IOC_INFO,	 SLIM_IOC_TAG,	  SLIM_IOC_GET_TAG,
					SLIM_IOC_LIST,	 SLIM_IOC_REVOKE, SLIM_IOC_REVOKE_CONTAINER,
					SLIM_IOC_LIMIT, SLIM_IOC_SET_OPTION };
	int fd = tcp_socket(AF_INET);
	struct slim_socket reserved = { .fd = fd, .reserved = 1 };

	for (size_t i = 0; i < sizeof(calls) / sizeof(*calls); i++)
		FAILS(ioctl(guard, calls[i], NULL), EFAULT);
	FAILS(ioctl(guard, _IO(SLIM_IOC_MAGIC, 99)), ENOTTY);
	FAILS(ioctl(guard, SLIM_IOC_TAG, &reserved), EINVAL);
	FAILS(ioctl(guard, SLIM_IOC_GET_TAG, &reserved), EINVAL);
	FAILS(ioctl(guard, SLIM_IOC_LIST, &(struct slim_list){ .reserved = 1 }), EINVAL);
	FAILS(put_tag(fd, (struct slim_tag){ .reserved = 1 }), EINVAL);
	FAILS(put_tag(fd, (struct slim_tag){ .flags = 1 << 2 }), EINVAL);
	FAILS(ioctl(guard, SLIM_IOC_SET_OPTION, &(struct slim_option){ .fd = fd }), ENOENT);
	CHECK(!put_tag(fd, sample_tag(0)));
	FAILS(ioctl(guard, SLIM_IOC_SET_OPTION, &(struct slim_option){ .fd = fd, .len = ~0U }), EINVAL);
	FAILS(ioctl(guard, SLIM_IOC_LIST, &(struct slim_list){ .count = 1 }), EFAULT);
	close(fd);
}

static void the_list_comes_in_pages_in_order_of_id(void)
{
	struct slim_entry page[2];
	struct slim_list list = { .entries = (uintptr_t)page };
	int fds[5], seen = 0;

	for (int i = 0; i < 5; i++)
		fds[i] = tagged_socket(AF_INET, 100 + i);
	for (int pages = 0; pages < 4; pages++) {
		list.count = 2;
		CHECK(!ioctl(guard, SLIM_IOC_LIST, &list));
		for (__u32 i = 0; i < list.count; i++, seen++) {
			CHECK(page[i].id > list.after && page[i].tag.permit_port == htons(100 + seen));
			list.after = page[i].id;
		}
	}
	CHECK(seen == 5 && list.count == 0);
	list.after = ~0ULL;
	list.count = 2;
	CHECK(!ioctl(guard, SLIM_IOC_LIST, &list) && list.count == 0);
	for (int i = 0; i < 5; i++)
		close(fds[i]);
}

static void the_id_of_a_closed_socket_names_nothing(void)
{
	int fd = tagged_socket(AF_INET, 0);
	__u64 id = id_of(fd);

	close(fd);
	fd = tagged_socket(AF_INET, 0);
	CHECK(id_of(fd) > id);
	FAILS(revoke_id(id), ENOENT);
	FAILS(revoke_id(0), ENOENT);
	FAILS(ioctl(guard, SLIM_IOC_LIMIT, &(struct slim_limit){ .id = id }), ENOENT);
	close(fd);
}

static void revoking_a_container_spares_the_others(void)
{
	struct pair first = tagged_pair(AF_INET), second = tagged_pair(AF_INET6);
	struct slim_tag tag = sample_tag(7);
	int other = tcp_socket(AF_INET);

	tag.container = 2;
	CHECK(!put_tag(other, tag));
	CHECK(revoke_container(3) == 0 && revoke_container(1) == 2);
	FAILS(write(first.near, "x", 1), ECONNABORTED);
	FAILS(write(second.near, "x", 1), ECONNABORTED);
	CHECK(tag_of(other).permit_port == htons(7));
	close_pair(first);
	close_pair(second);
	close(other);
}

void test_device(void)
{
	RUN(opening_takes_cap_net_admin);
	RUN_BOTH(a_tag_lasts_as_long_as_its_socket);
	RUN_BOTH(only_plain_tcp_is_tagged);
	RUN(malformed_requests_are_refused);
	RUN(the_list_comes_in_pages_in_order_of_id);
	RUN(the_id_of_a_closed_socket_names_nothing);
	RUN(revoking_a_container_spares_the_others);
}
