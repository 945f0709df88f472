/* What the holder of a tagged socket sees: names, connecting, and being revoked. */
#include <net/if.h>

#include "selftest.h"

static bool is_named(int fd, bool peer, struct address want)
{
	struct address got = { .len = sizeof(got.v6) };

	CHECK(!(peer ? getpeername(fd, &got.any, &got.len) : getsockname(fd, &got.any, &got.len)));
	return got.len == want.len && !memcmp(&got, &want, want.len);
}

static int tcp_state(int fd)
{
	return get_int(fd, IPPROTO_TCP, TCP_INFO) & 0xff;
}

static void names_are_the_overlays(int family)
{
	struct address peer = address(family, PEER_ADDR, PEER_PORT), got = { .len = peer.len };
	struct pair pair = tagged_pair(family);

	CHECK(is_named(pair.near, false, address(family, LOCAL_ADDR, LOCAL_PORT)));
	CHECK(is_named(pair.near, true, peer));
	CHECK(!getsockopt(pair.near, SOL_SOCKET, SO_PEERNAME, &got, &got.len));
	CHECK(!memcmp(&got, &peer, peer.len));
	CHECK(!disconnect(pair.near));
	FAILS(getpeername(pair.near, &got.any, &got.len), ENOTCONN);
	CHECK(is_named(pair.near, false, address(family, 0, LOCAL_PORT)));
	close_pair(pair);
}

static void a_bound_name_outlasts_a_failed_connect(int family)
{
	struct listener closed = listen_on_loopback(family, -1);
	struct slim_tag tag = sample_tag(closed.port);
	int fd = tcp_socket(family);

	tag.flags = SLIM_TAG_BOUND;
	CHECK(!put_tag(fd, tag));
	FAILS(dial(fd, loopback(family, closed.port)), ECONNREFUSED);
	CHECK(is_named(fd, false, address(family, LOCAL_ADDR, LOCAL_PORT)));
	close(fd);
	close(closed.fd);
}

static void the_permit_is_for_one_attempt_at_one_address(int family)
{
	struct listener listener = listen_on_loopback(family, 4), other = listen_on_loopback(family, 4);
	struct address permitted = loopback(family, listener.port);
	int fd = tagged_socket(family, listener.port), far;
	char data[5];

	FAILS(dial(fd, loopback(family, other.port)), EPERM);
	FAILS(fast_open(fd, loopback(family, other.port)), EPERM);
	FAILS(dial(fd, address(family, INADDR_LOOPBACK + 1, listener.port)), EPERM);
	FAILS(connect(fd, &permitted.any, 8), EPERM);
	FAILS(send(fd, "x", 1, MSG_FASTOPEN), EPERM);
	CHECK(fast_open(fd, permitted) == 5 && tag_of(fd).permit_port == 0);

	/* The application's own connect, with an address that must be ignored. */
	CHECK(!dial(fd, loopback(family, other.port)));
	FAILS(dial(fd, permitted), EISCONN);
	FAILS(fast_open(fd, permitted), EISCONN);
	CHECK((far = accept(listener.fd, NULL, NULL)) >= 0);
	CHECK(recv(far, data, 5, MSG_WAITALL) == 5 && !memcmp(data, "hello", 5));

	CHECK(!disconnect(fd));
	FAILS(dial(fd, permitted), EPERM);
	FAILS(fast_open(fd, permitted), EPERM);
	FAILS(dial(fd, loopback(family, 0)), EPERM);
	close_pair((struct pair){ fd, far });
	close(listener.fd);
	close(other.fd);
}

static void connect_reports_how_the_attempt_failed(int family)
{
	struct listener closed = listen_on_loopback(family, -1);
	struct address to = loopback(family, closed.port);
	int fd = tagged_socket(family, closed.port);

	CHECK(fast_open(fd, to) == 5);
	FAILS(dial(fd, to), ECONNREFUSED);
	FAILS(dial(fd, to), EPERM);
	close(fd);
	close(closed.fd);
}

static void bind_listen_and_accept_are_invalid(int family)
{
	struct address at = loopback(family, 0);
	int fd = tagged_socket(family, 0);

	FAILS(bind(fd, &at.any, at.len), EINVAL);
	FAILS(listen(fd, 1), EINVAL);
	FAILS(accept(fd, NULL, NULL), EINVAL);
	CHECK(info().tags == 1);
	close(fd);
}

static void ioctls_show_the_queues_and_not_the_host(int family)
{
	const int refused[] = { SIOCGIFADDR, SIOCGIFFLAGS, SIOCGIFHWADDR, SIOCGIFINDEX, SIOCGIFNAME,
				SIOCSIFMTU,  SIOCETHTOOL,  SIOCGARP,	  SIOCADDRT };
	struct ifreq requests[4] = { { .ifr_name = "lo" } };
	struct pair pair = tagged_pair(family);
	int count;

	CHECK(write(pair.far, "abc", 3) == 3);
	await(pair.near, POLLIN);
	CHECK(!ioctl(pair.near, SIOCINQ, &count) && count == 3);
	CHECK(!ioctl(pair.near, SIOCOUTQ, &count) && count == 0);
	CHECK(!ioctl(pair.near, SIOCOUTQNSD, &count) && count == 0);
	CHECK(!ioctl(pair.near, SIOCATMARK, &count) && count == 0);
	for (size_t i = 0; i < sizeof(refused) / sizeof(*refused); i++)
		FAILS(ioctl(pair.near, refused[i], requests), EPERM);
	CHECK(!isatty(pair.near) && errno == ENOTTY);
	close_pair(pair);
}

struct blocked_call {
	int fd;
	_Atomic pid_t thread;
	int error;
};

static void *block_in_read(void *argument)
{
	struct blocked_call *call = argument;
	char byte;

	call->thread = gettid();
	call->error = read(call->fd, &byte, 1) < 0 ? errno : 0;
	return NULL;
}

static void *block_in_connect(void *argument)
{
	struct blocked_call *call = argument;

	call->thread = gettid();
	call->error = dial(call->fd, loopback(AF_INET, 0)) ? errno : 0;
	return NULL;
}

static bool is_asleep(pid_t thread)
{
	char path[64], state = 0;
	FILE *file;

	snprintf(path, sizeof(path), "/proc/self/task/%d/stat", thread);
	CHECK((file = fopen(path, "r")) && fscanf(file, "%*d %*s %c", &state) == 1);
	fclose(file);
	return state == 'S';
}

static int error_when_revoked(int fd, void *(*block)(void *))
{
	struct blocked_call call = { .fd = fd };
	double deadline = now() + 10;
	pthread_t thread;

	CHECK(!pthread_create(&thread, NULL, block, &call));
	while (!call.thread || !is_asleep(call.thread))
		CHECK(now() < deadline);
	CHECK(!revoke_id(id_of(fd)) && !pthread_join(thread, NULL));
	return call.error;
}

static void revoking_wakes_a_reader_and_resets_the_peer(int family)
{
	struct pair pair = tagged_pair(family);
	char byte;

	CHECK(error_when_revoked(pair.near, block_in_read) == ECONNABORTED);
	FAILS(read(pair.far, &byte, 1), ECONNRESET);
	FAILS(write(pair.near, "x", 1), EPIPE);
	CHECK(!revoke_id(id_of(pair.near)));
	close_pair(pair);
}

static void revoking_wakes_a_connect(int family)
{
	struct listener full = listen_on_loopback(family, 0);
	struct address to = loopback(family, full.port);
	int filler = tcp_socket(family), fd = tagged_socket(family, full.port);

	/* A full accept queue drops the SYN, so the attempt stays open. */
	CHECK(!dial(filler, to));
	await(full.fd, POLLIN);
	CHECK(!fcntl(fd, F_SETFL, O_NONBLOCK));
	FAILS(dial(fd, to), EINPROGRESS);
	FAILS(dial(fd, to), EALREADY);
	CHECK(!fcntl(fd, F_SETFL, 0));
	CHECK(error_when_revoked(fd, block_in_connect) == ECONNABORTED);
	FAILS(dial(fd, to), EPERM);
	close_pair((struct pair){ fd, filler });
	close(full.fd);
}

static void revoking_takes_an_unused_permit(int family)
{
	struct listener listener = listen_on_loopback(family, 1);
	int fd = tagged_socket(family, listener.port);

	CHECK(!revoke_id(id_of(fd)));
	FAILS(dial(fd, loopback(family, listener.port)), EPERM);
	FAILS(fast_open(fd, loopback(family, listener.port)), EPERM);
	close(fd);
	close(listener.fd);
}

/* Returns the setting that it replaced. */
static int set_fast_open_sysctl(int value)
{
	FILE *file = fopen("/proc/sys/net/ipv4/tcp_fastopen", "r+");
	int before;

	CHECK(file && fscanf(file, "%d", &before) == 1);
	rewind(file);
	CHECK(fprintf(file, "%d\n", value) > 0 && !fclose(file));
	return before;
}

static void a_fast_open_child_is_tagged_and_revoked_mid_handshake(int family)
{
	int before = set_fast_open_sysctl(3);
	struct listener listener = listen_on_loopback(family, 1);
	int client = tcp_socket(family), child;

	CHECK(!set_int(listener.fd, IPPROTO_TCP, TCP_FASTOPEN, 1));
	CHECK(!set_int(listener.fd, IPPROTO_TCP, TCP_FASTOPEN_NO_COOKIE, 1));
	/* The client drops the SYN-ACK for its TTL, which keeps the child in SYN_RECV. */
	CHECK(!set_int(client, IPPROTO_IP, IP_MINTTL, 255));
	CHECK(fast_open(client, loopback(family, listener.port)) == 5);
	CHECK((child = accept(listener.fd, NULL, NULL)) >= 0);
	CHECK(!put_tag(child, sample_tag(0)) && tcp_state(child) == TCP_SYN_RECV);
	CHECK(is_named(child, true, address(family, PEER_ADDR, PEER_PORT)));
	CHECK(write(child, "x", 1) == 1);
	CHECK(!revoke_id(id_of(child)) && tcp_state(child) == TCP_CLOSE);
	FAILS(write(child, "x", 1), ECONNABORTED);
	close_pair((struct pair){ child, client });
	close(listener.fd);
	set_fast_open_sysctl(before);
}

static void the_permit_survives_a_host_without_fast_open(int family)
{
	int before = set_fast_open_sysctl(0);
	struct listener listener = listen_on_loopback(family, 1);
	int fd = tagged_socket(family, listener.port);

	FAILS(fast_open(fd, loopback(family, listener.port)), EOPNOTSUPP);
	CHECK(!dial(fd, loopback(family, listener.port)));
	close(fd);
	close(listener.fd);
	set_fast_open_sysctl(before);
}

void test_sockets(void)
{
	RUN_BOTH(names_are_the_overlays);
	RUN_BOTH(a_bound_name_outlasts_a_failed_connect);
	RUN_BOTH(the_permit_is_for_one_attempt_at_one_address);
	RUN_BOTH(connect_reports_how_the_attempt_failed);
	RUN_BOTH(bind_listen_and_accept_are_invalid);
	RUN_BOTH(ioctls_show_the_queues_and_not_the_host);
	RUN_BOTH(revoking_wakes_a_reader_and_resets_the_peer);
	RUN_BOTH(revoking_wakes_a_connect);
	RUN_BOTH(revoking_takes_an_unused_permit);
	RUN_BOTH(a_fast_open_child_is_tagged_and_revoked_mid_handshake);
	RUN_BOTH(the_permit_survives_a_host_without_fast_open);
}
