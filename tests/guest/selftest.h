/* What the parts of the module's self-test share. All of its traffic is on loopback. */
#ifndef SELFTEST_H
#define SELFTEST_H

#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/sockios.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>
#include <uapi/slim.h>

#define CHECK(condition) ((condition) ? (void)0 : fail(__FILE__, __LINE__, #condition))
#define FAILS(call, error) CHECK((call) == -1 && errno == (error))
#define RUN(test) (test(), printf("ok %s\n", #test))
#define RUN_BOTH(test) (test(AF_INET), test(AF_INET6), printf("ok %s\n", #test))

#define NO_LIMIT (~0ULL)
#define LOCAL_ADDR 0x0a2a0002
#define PEER_ADDR 0x0a2a0103
#define LOCAL_PORT 40000
#define PEER_PORT 80

struct address {
	union {
		struct sockaddr any;
		struct sockaddr_in v4;
		struct sockaddr_in6 v6;
	};
	socklen_t len;
};

struct listener {
	int fd;
	uint16_t port;
};

/* `near` is tagged, and `far` is not. */
struct pair {
	int near, far;
};

extern int guard;

_Noreturn void fail(const char *file, int line, const char *what);
double now(void);
struct address address(int family, uint32_t addr, uint16_t port);
struct address loopback(int family, uint16_t port);
int tcp_socket(int family);
struct listener listen_on_loopback(int family, int backlog);
int dial(int fd, struct address to);
int fast_open(int fd, struct address to);
int disconnect(int fd);
void await(int fd, short events);
int set_int(int fd, int level, int name, int value);
int get_int(int fd, int level, int name);

struct slim_info info(void);
struct slim_tag sample_tag(uint16_t permit_port);
int put_tag(int fd, struct slim_tag tag);
struct slim_tag tag_of(int fd);
int tagged_socket(int family, uint16_t permit_port);
struct pair tagged_pair(int family);
void close_pair(struct pair pair);
__u64 id_of(int fd);
int revoke_id(__u64 id);
int revoke_container(__u64 container);

void test_device(void);
void test_sockets(void);
void test_options(void);
void test_stress(void);

#endif
