/* Races between threads. Damage shows in the kernel's log, and a leak when the module unloads. */
#include "selftest.h"

enum { WORKERS = 4, CYCLES = 100000, CONNECTED_ONE_IN = 4, RACES = 1000 };

static _Atomic int working;
static _Atomic long revoked, lost_to_close;

static void connected_cycle(int family, struct listener listener, struct slim_tag tag)
{
	const struct linger reset = { .l_onoff = 1 };
	int near = tcp_socket(family), far;

	/* No TIME_WAIT, which would use up the ports. */
	CHECK(!setsockopt(near, SOL_SOCKET, SO_LINGER, &reset, sizeof(reset)));
	CHECK(!dial(near, loopback(family, listener.port)));
	CHECK((far = accept(listener.fd, NULL, NULL)) >= 0);
	CHECK(!put_tag(near, tag) && !put_tag(far, tag));
	CHECK(write(near, "x", 1) == 1 || errno == ECONNABORTED || errno == ECONNRESET);
	close_pair((struct pair){ near, far });
}

static void *tag_and_close(void *argument)
{
	uintptr_t worker = (uintptr_t)argument;
	int family = worker % 2 ? AF_INET6 : AF_INET;
	struct listener listener = listen_on_loopback(family, 16);
	struct slim_tag tag = sample_tag(0);

	tag.container = worker;
	for (int cycle = 0; cycle < CYCLES / WORKERS; cycle++) {
		if (cycle % CONNECTED_ONE_IN) {
			int fd = tcp_socket(family);

			CHECK(!put_tag(fd, tag));
			/* This reaches the neighbour's sockets while it tags and closes them. */
			revoked += revoke_container((worker + 1) % WORKERS);
			CHECK(!close(fd));
		} else {
			connected_cycle(family, listener, tag);
		}
	}
	close(listener.fd);
	working--;
	return NULL;
}

static void limit_and_revoke_everything(void)
{
	struct slim_entry entries[2 * WORKERS];
	struct slim_list list = { .entries = (uintptr_t)entries, .count = 2 * WORKERS };

	CHECK(!ioctl(guard, SLIM_IOC_LIST, &list));
	for (__u32 i = 0; i < list.count; i++) {
		struct slim_limit limit = { entries[i].id, 1 << 20 };

		CHECK(!ioctl(guard, SLIM_IOC_LIMIT, &limit) || errno == ENOENT);
		if (!revoke_id(entries[i].id)) {
			revoked++;
		} else {
			CHECK(errno == ENOENT);
			lost_to_close++;
		}
	}
}

static void tagging_closing_and_revoking_race_safely(void)
{
	pthread_t workers[WORKERS];
	double start = now();

	working = WORKERS;
	for (uintptr_t i = 0; i < WORKERS; i++)
		CHECK(!pthread_create(&workers[i], NULL, tag_and_close, (void *)i));
	while (working)
		limit_and_revoke_everything();
	for (int i = 0; i < WORKERS; i++)
		CHECK(!pthread_join(workers[i], NULL));
	printf("%d cycles, %d connected, in %.1f s: %ld revocations, and %ld that a close beat\n", CYCLES,
	       CYCLES / CONNECTED_ONE_IN, now() - start, revoked, lost_to_close);
	CHECK(revoked > 0 && info().tags == 0);
}

static pthread_barrier_t line;
static int contested;

static void *keep_disconnecting(void *unused)
{
	for (int race = 0; race < RACES; race++) {
		pthread_barrier_wait(&line);
		CHECK(!disconnect(contested));
		pthread_barrier_wait(&line);
	}
	return unused;
}

static void a_disconnect_never_lets_a_second_attempt_through(void)
{
	struct listener forbidden = listen_on_loopback(AF_INET, 16);
	struct address to = loopback(AF_INET, forbidden.port);
	pthread_t thread;

	CHECK(!pthread_barrier_init(&line, NULL, 2));
	CHECK(!pthread_create(&thread, NULL, keep_disconnecting, NULL));
	for (int race = 0; race < RACES; race++) {
		struct pair pair = tagged_pair(AF_INET);
		double deadline = now() + 10;

		contested = pair.near;
		pthread_barrier_wait(&line);
		do
			CHECK((race % 2 ? dial(pair.near, to) : fast_open(pair.near, to)) == -1);
		while (errno == EISCONN && now() < deadline);
		CHECK(errno == EPERM);
		pthread_barrier_wait(&line);
		close_pair(pair);
	}
	CHECK(!pthread_join(thread, NULL));
	CHECK(poll(&(struct pollfd){ .fd = forbidden.fd, .events = POLLIN }, 1, 0) == 0);
	close(forbidden.fd);
}

void test_stress(void)
{
	RUN(a_disconnect_never_lets_a_second_attempt_through);
	RUN(tagging_closing_and_revoking_race_safely);
}
