/* Tests slim.ko through /dev/slim and the sockets that it tags. The first failure ends it. */
#include <signal.h>
#include <sys/stat.h>

#include "selftest.h"

int guard;

void fail(const char *file, int line, const char *what)
{
	printf("FAILED %s:%d: %s (errno: %s)\n", file, line, what, strerror(errno));
	exit(1);
}

double now(void)
{
	struct timespec time;

	clock_gettime(CLOCK_MONOTONIC, &time);
	return time.tv_sec + time.tv_nsec / 1e9;
}

static void map_ipv4(void *into, uint32_t addr)
{
	memcpy(into, (uint32_t[]){ 0, 0, htonl(0xffff), htonl(addr) }, 16);
}

struct address address(int family, uint32_t addr, uint16_t port)
{
	struct address made;

	memset(&made, 0, sizeof(made));
	made.any.sa_family = family;
	made.v4.sin_port = htons(port);
	made.len = family == AF_INET ? sizeof(made.v4) : sizeof(made.v6);
	if (family == AF_INET)
		made.v4.sin_addr.s_addr = htonl(addr);
	else if (addr)
		map_ipv4(&made.v6.sin6_addr, addr);
	return made;
}

struct address loopback(int family, uint16_t port)
{
	return address(family, INADDR_LOOPBACK, port);
}

int tcp_socket(int family)
{
	int fd = socket(family, SOCK_STREAM, 0);

	CHECK(fd >= 0);
	return fd;
}

/* With a negative backlog it only holds the port, and connections to it are refused. */
struct listener listen_on_loopback(int family, int backlog)
{
	struct address at = loopback(family, 0);
	int fd = tcp_socket(family);

	CHECK(!bind(fd, &at.any, at.len) && !getsockname(fd, &at.any, &at.len));
	CHECK(backlog < 0 || !listen(fd, backlog));
	return (struct listener){ fd, ntohs(at.v4.sin_port) };
}

int dial(int fd, struct address to)
{
	return connect(fd, &to.any, to.len);
}

/* Starts a connection as the daemon does, with "hello" in the SYN. */
int fast_open(int fd, struct address to)
{
	CHECK(!set_int(fd, IPPROTO_TCP, TCP_FASTOPEN_NO_COOKIE, 1) || errno == EINVAL);
	return sendto(fd, "hello", 5, MSG_FASTOPEN | MSG_DONTWAIT, &to.any, to.len);
}

int disconnect(int fd)
{
	return dial(fd, address(AF_UNSPEC, 0, 0));
}

void await(int fd, short events)
{
	CHECK(poll(&(struct pollfd){ .fd = fd, .events = events }, 1, 10000) == 1);
}

int set_int(int fd, int level, int name, int value)
{
	return setsockopt(fd, level, name, &value, sizeof(value));
}

int get_int(int fd, int level, int name)
{
	socklen_t len = sizeof(int);
	int value = -1;

	CHECK(!getsockopt(fd, level, name, &value, &len) && len == sizeof(int));
	return value;
}

struct slim_info info(void)
{
	struct slim_info info;

	CHECK(!ioctl(guard, SLIM_IOC_INFO, &info));
	return info;
}

struct slim_tag sample_tag(uint16_t permit_port)
{
	struct slim_tag tag = {
		.container = 1,
		.local_port = htons(LOCAL_PORT),
		.peer_port = htons(PEER_PORT),
		.permit_addr = htonl(INADDR_LOOPBACK),
		.permit_port = htons(permit_port),
		.rate_limit = NO_LIMIT,
		.rate_wanted = NO_LIMIT,
	};

	map_ipv4(tag.local_addr, LOCAL_ADDR);
	map_ipv4(tag.peer_addr, PEER_ADDR);
	return tag;
}

int put_tag(int fd, struct slim_tag tag)
{
	return ioctl(guard, SLIM_IOC_TAG, &(struct slim_socket){ .fd = fd, .tag = tag });
}

struct slim_tag tag_of(int fd)
{
	struct slim_socket request = { .fd = fd };

	CHECK(!ioctl(guard, SLIM_IOC_GET_TAG, &request));
	return request.tag;
}

int tagged_socket(int family, uint16_t permit_port)
{
	int fd = tcp_socket(family);

	CHECK(!put_tag(fd, sample_tag(permit_port)));
	return fd;
}

struct pair tagged_pair(int family)
{
	struct listener listener = listen_on_loopback(family, 1);
	struct pair pair = { .near = tagged_socket(family, listener.port) };

	CHECK(!dial(pair.near, loopback(family, listener.port)));
	CHECK((pair.far = accept(listener.fd, NULL, NULL)) >= 0);
	close(listener.fd);
	return pair;
}

void close_pair(struct pair pair)
{
	CHECK(!close(pair.near) && !close(pair.far));
}

__u64 id_of(int fd)
{
	struct slim_entry entries[16];
	struct slim_list list = { .entries = (uintptr_t)entries, .count = 16 };
	struct stat status;

	CHECK(!fstat(fd, &status) && !ioctl(guard, SLIM_IOC_LIST, &list));
	for (__u32 i = 0; i < list.count; i++)
		if (entries[i].inode == status.st_ino)
			return entries[i].id;
	fail(__FILE__, __LINE__, "the socket is listed");
}

int revoke_id(__u64 id)
{
	return ioctl(guard, SLIM_IOC_REVOKE, &id);
}

int revoke_container(__u64 container)
{
	return ioctl(guard, SLIM_IOC_REVOKE_CONTAINER, &container);
}

static void a_tag_outlasts_the_device_and_pins_the_module(void)
{
	int fd = tagged_socket(AF_INET, 0);

	close(guard);
	FAILS(syscall(SYS_delete_module, "slim", O_NONBLOCK), EWOULDBLOCK);
	CHECK((guard = open("/dev/slim", O_RDWR)) >= 0);
	CHECK(tag_of(fd).container == 1);
	close(fd);
}

int main(void)
{
	setvbuf(stdout, NULL, _IOLBF, 0);
	signal(SIGPIPE, SIG_IGN);
	/* The deadline of every blocking call. */
	alarm(240);
	CHECK((guard = open("/dev/slim", O_RDWR)) >= 0);
	test_device();
	test_sockets();
	test_options();
	test_stress();
	RUN(a_tag_outlasts_the_device_and_pins_the_module);
	CHECK(info().tags == 0);
	return 0;
}
