/* Socket options, set by the holder or forwarded by the daemon. */
#include <linux/net_tstamp.h>
#include <sys/mman.h>

#include "selftest.h"

typedef int setter(int fd, int level, int name, int value);

static int forward_int(int fd, int level, int name, int value)
{
	struct slim_option option = { fd, level, name, sizeof(value), (uintptr_t)&value };

	return ioctl(guard, SLIM_IOC_SET_OPTION, &option);
}

static __u64 pacing_rate(int fd)
{
	socklen_t len = sizeof(__u64);
	__u64 rate;

	CHECK(!getsockopt(fd, SOL_SOCKET, SO_MAX_PACING_RATE, &rate, &len));
	return rate;
}

static void limit(int fd, __u64 rate)
{
	CHECK(!ioctl(guard, SLIM_IOC_LIMIT, &(struct slim_limit){ id_of(fd), rate }));
}

static void options_are_passed_shadowed_or_refused(int family)
{
	struct pair pair = tagged_pair(family);
	int fd = pair.near, untouched = 0x55555555;
	socklen_t len = 1;
	char byte = 0x10;

	CHECK(!set_int(fd, IPPROTO_TCP, TCP_NODELAY, 1) && get_int(fd, IPPROTO_TCP, TCP_NODELAY));
	CHECK(!set_int(fd, SOL_SOCKET, SO_KEEPALIVE, 1) && get_int(fd, SOL_SOCKET, SO_KEEPALIVE));

	CHECK(!setsockopt(fd, IPPROTO_IP, IP_TOS, &byte, 1) && get_int(fd, IPPROTO_IP, IP_TOS) == 0x10);
	byte = 0;
	CHECK(!getsockopt(fd, IPPROTO_IP, IP_TOS, &byte, &len) && byte == 0x10);
	/* Had the kernel seen that TOS, it would have raised the real priority. */
	CHECK(get_int(fd, SOL_SOCKET, SO_PRIORITY) == 0);
	FAILS(setsockopt(fd, IPPROTO_IP, IP_TOS, NULL, 4), EFAULT);

	FAILS(setsockopt(fd, IPPROTO_TCP, TCP_ULP, "tls", 4), ENOENT);
	FAILS(set_int(fd, IPPROTO_TCP, TCP_REPAIR, 1), ENOPROTOOPT);
	FAILS(set_int(fd, IPPROTO_IPV6, IPV6_ADDRFORM, AF_INET), ENOPROTOOPT);
	len = sizeof(untouched);
	FAILS(getsockopt(fd, IPPROTO_IP, 80 /* SO_ORIGINAL_DST */, &untouched, &len), ENOENT);
	FAILS(getsockopt(fd, IPPROTO_IP, IP_MSFILTER, &untouched, &len), ENOPROTOOPT);
	CHECK(untouched == 0x55555555 && len == sizeof(untouched));

	if (family == AF_INET6) {
		CHECK(!set_int(fd, IPPROTO_IPV6, IPV6_TCLASS, 0x20));
		CHECK(get_int(fd, IPPROTO_IPV6, IPV6_TCLASS) == 0x20);
		FAILS(set_int(fd, IPPROTO_IPV6, IPV6_V6ONLY, 1), EINVAL);
	} else {
		FAILS(set_int(fd, IPPROTO_IPV6, IPV6_TCLASS, 0x20), ENOPROTOOPT);
	}
	close_pair(pair);
}

static void check_sol_socket(int family, setter *set)
{
	const int stamps = SOF_TIMESTAMPING_SOFTWARE;
	int fd = tagged_socket(family, 0);

	CHECK(!set(fd, SOL_SOCKET, SO_PRIORITY, 5) && tag_of(fd).shadow[SLIM_SHADOW_PRIORITY] == 5);
	CHECK(get_int(fd, SOL_SOCKET, SO_PRIORITY) == 0);
	FAILS(set(fd, SOL_SOCKET, SO_PRIORITY, 7), EPERM);
	FAILS(set(fd, SOL_SOCKET, SO_MARK, 1), EPERM);
	FAILS(set(fd, SOL_SOCKET, SO_BINDTOIFINDEX, 1), EPERM);

	CHECK(!set(fd, SOL_SOCKET, SO_TIMESTAMPING, stamps));
	CHECK(get_int(fd, SOL_SOCKET, SO_TIMESTAMPING) == (stamps | SOF_TIMESTAMPING_OPT_TSONLY));
	FAILS(set(fd, SOL_SOCKET, SO_TIMESTAMPING, 1 << 30), EINVAL);
	CHECK(tag_of(fd).shadow[SLIM_SHADOW_TIMESTAMPING] == (__u32)stamps);

	limit(fd, 5000);
	CHECK(!set(fd, SOL_SOCKET, SO_MAX_PACING_RATE, 9000) && pacing_rate(fd) == 5000);
	limit(fd, NO_LIMIT);
	CHECK(pacing_rate(fd) == 9000);
	CHECK(!set(fd, SOL_SOCKET, SO_MAX_PACING_RATE, -1) && pacing_rate(fd) == NO_LIMIT);
	close(fd);
}

static void forwarded_options_follow_the_rules(int family)
{
	int fd = tagged_socket(family, 0);

	FAILS(forward_int(fd, SOL_SOCKET, SO_RCVBUFFORCE, 1 << 24), EPERM);
	CHECK(!forward_int(fd, IPPROTO_TCP, TCP_NODELAY, 1) && get_int(fd, IPPROTO_TCP, TCP_NODELAY));
	close(fd);
	check_sol_socket(family, forward_int);
}

static void the_holders_sol_socket_options_follow_the_rules(int family)
{
	check_sol_socket(family, set_int);
}

static void a_limit_slows_a_live_connection(int family)
{
	static char data[1 << 20];
	struct pair pair = tagged_pair(family);
	struct slim_tag tag = sample_tag(0);
	size_t sent = 0, received = 0;
	double start = now();

	tag.rate_limit = 1 << 30;
	CHECK(!put_tag(pair.far, tag) && pacing_rate(pair.far) == 1 << 30);
	limit(pair.near, sizeof(data));
	/* TCP does not pace its first ten segments, and those of loopback are large. */
	while (received < 2 * sizeof(data)) {
		ssize_t count = send(pair.near, data, sizeof(data), MSG_DONTWAIT);

		sent += count > 0 ? count : 0;
		CHECK(sent > received && (count = read(pair.far, data, sizeof(data))) > 0);
		received += count;
	}
	CHECK(now() - start > 1);
	close_pair(pair);
}

static void a_timestamp_comes_without_its_packet(int family)
{
	_Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(int))] = { 0 };
	struct pair pair = tagged_pair(family);
	char packet[256] = "x";
	struct iovec byte = { packet, 1 };
	struct msghdr message = { .msg_iov = &byte, .msg_iovlen = 1,
				  .msg_control = control, .msg_controllen = sizeof(control) };
	struct cmsghdr *header = CMSG_FIRSTHDR(&message);

	header->cmsg_len = CMSG_LEN(sizeof(int));
	header->cmsg_level = SOL_SOCKET;
	header->cmsg_type = SO_TIMESTAMPING;
	memcpy(CMSG_DATA(header), &(int){ SOF_TIMESTAMPING_TX_SOFTWARE }, sizeof(int));
	CHECK(sendmsg(pair.near, &message, 0) == 1);
	await(pair.near, POLLERR);
	CHECK(recv(pair.near, packet, sizeof(packet), MSG_ERRQUEUE) == 0);
	close_pair(pair);
}

/* A system call as an i386 program makes it. It returns a negative errno. */
static int call32(int number, long a, long b, long c, long d, long e)
{
	asm volatile("int $0x80" : "+a"(number) : "b"(a), "c"(b), "d"(c), "S"(d), "D"(e)
		     : "memory", "r8", "r9", "r10", "r11");
	return number;
}

static void a_32_bit_caller_is_under_the_same_rules(int family)
{
	enum { IOCTL = 54, GETSOCKOPT = 365, SETSOCKOPT = 366 };
	int *low = mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_32BIT, -1, 0);
	struct pair pair = tagged_pair(family);
	long fd = pair.near, at = (long)low;

	CHECK(low != MAP_FAILED);
	low[0] = 0x10;
	CHECK(!call32(SETSOCKOPT, fd, IPPROTO_IP, IP_TOS, at, 4));
	CHECK(tag_of(fd).shadow[SLIM_SHADOW_TOS] == 0x10);
	CHECK(call32(SETSOCKOPT, fd, IPPROTO_TCP, TCP_REPAIR, at, 4) == -ENOPROTOOPT);
	low[0] = 0;
	low[1] = 4;
	CHECK(!call32(GETSOCKOPT, fd, IPPROTO_IP, IP_TOS, at, at + 4) && low[0] == 0x10);
	CHECK(!call32(IOCTL, fd, SIOCOUTQ, at, 0, 0) && low[0] == 0);
	CHECK(call32(IOCTL, fd, SIOCETHTOOL, at, 0, 0) == -EPERM);
	CHECK(call32(IOCTL, fd, SIOCGIFCONF, at, 0, 0) == -EPERM);
	CHECK(!call32(IOCTL, guard, SLIM_IOC_INFO, at, 0, 0) && low[0] == SLIM_ABI_VERSION);
	munmap(low, 4096);
	close_pair(pair);
}

void test_options(void)
{
	RUN_BOTH(options_are_passed_shadowed_or_refused);
	RUN_BOTH(forwarded_options_follow_the_rules);
	if (info().features & SLIM_FEATURE_SOL_SOCKET)
		RUN_BOTH(the_holders_sol_socket_options_follow_the_rules);
	else
		puts("skipped the holder's SOL_SOCKET options: this kernel keeps them from modules");
	RUN_BOTH(a_limit_slows_a_live_connection);
	RUN_BOTH(a_timestamp_comes_without_its_packet);
	RUN_BOTH(a_32_bit_caller_is_under_the_same_rules);
}
