/*
 * A 32-bit program, with no libc so that none need be installed. It makes each socket call both
 * directly and through socketcall. With descriptor 0 a host socket, "probe" tries the options
 * and ioctls by which a 64-bit program could not reach the host.
 */
struct address {
	unsigned short family, port;
	unsigned char ip[4], zero[8];
};

enum { SOCKET = 1, BIND, CONNECT, LISTEN, GETSOCKNAME = 6, GETPEERNAME, SETSOCKOPT = 14, GETSOCKOPT,
       ACCEPT4 = 18 };
static const int direct_numbers[] = { [SOCKET] = 359, [BIND] = 361, [CONNECT] = 362, [LISTEN] = 363,
	[ACCEPT4] = 364, [GETSOCKOPT] = 365, [SETSOCKOPT] = 366, [GETSOCKNAME] = 367,
	[GETPEERNAME] = 368 };
static int direct;

static int sys(int number, int a, int b, int c, int d, int e)
{
	__asm__ volatile("int $0x80" : "+a"(number) : "b"(a), "c"(b), "d"(c), "S"(d), "D"(e) : "memory");
	return number;
}

static int net(int call, int a, int b, int c, int d, int e)
{
	int arguments[] = { a, b, c, d, e };

	return direct ? sys(direct_numbers[call], a, b, c, d, e) : sys(102, call, (int)arguments, 0, 0, 0);
}

/* The exit status is the line that failed. */
#define CHECK(holds) ((holds) ? 0 : sys(252, __LINE__, 0, 0, 0, 0))

static void converse(void)
{
	struct address to = { 2, 0x5000 + (direct << 8), { 127, 0, 0, 1 }, { 0 } }, peer, own;
	int listener = net(SOCKET, 2, 1, 0, 0, 0), client = net(SOCKET, 2, 1, 0, 0, 0);
	int length = 16, timeout[] = { 3, 0 }, back[2], server;
	char byte = 0;

	CHECK(!net(BIND, listener, (int)&to, 16, 0, 0) && !net(LISTEN, listener, 1, 0, 0, 0));
	CHECK(!net(CONNECT, client, (int)&to, 16, 0, 0));
	server = net(ACCEPT4, listener, (int)&peer, (int)&length, 0, 0);
	CHECK(server > 0 && !net(GETSOCKNAME, client, (int)&own, (int)&length, 0, 0));
	CHECK(own.port == peer.port && own.ip[0] == 127 && peer.ip[3] == 1);
	CHECK(sys(4, client, (int)"x", 1, 0, 0) == 1 && sys(3, server, (int)&byte, 1, 0, 0) == 1);
	CHECK(byte == 'x' && !net(SETSOCKOPT, client, 1, 20, (int)timeout, 8));
	length = 8;
	CHECK(!net(GETSOCKOPT, client, 1, 20, (int)back, (int)&length) && length == 8 && back[0] == 3);
}

static void probe(void)
{
	int six = 6, unlimited = -1, tos = 0xb8, back = 0, length = 4, list[2];
	char entries[4][32];
	struct address original;

	CHECK(!net(SETSOCKOPT, 0, 1, 12, (int)&six, 4) && !net(SETSOCKOPT, 0, 1, 47, (int)&unlimited, 4));
	CHECK(!net(SETSOCKOPT, 0, 0, 1, (int)&tos, 4));
	CHECK(!net(GETSOCKOPT, 0, 0, 1, (int)&back, (int)&length) && back == tos);
	CHECK(net(SETSOCKOPT, 0, 1, 25, (int)"eth0", 5) < 0 && net(SETSOCKOPT, 0, 1, 36, (int)&six, 4) < 0);
	CHECK(net(SETSOCKOPT, 0, 6, 31, (int)"tls", 4) < 0);
	length = 16;
	original.ip[0] = 0;
	CHECK(net(GETSOCKOPT, 0, 0, 80, (int)&original, (int)&length) < 0 && !original.ip[0]);
	list[0] = sizeof(entries);
	list[1] = (int)entries;
	CHECK(!sys(54, 0, 0x8912, (int)list, 0, 0) && list[0] == 64 && entries[1][20] == 10);
	CHECK(sys(425, 1, (int)entries, 0, 0, 0) == -38);
}

void start(int *stack)
{
	for (direct = 0; direct < 2; direct++)
		stack[0] > 1 ? probe() : converse();
	sys(252, 0, 0, 0, 0, 0);
}

__asm__(".globl _start\n_start: push %esp\ncall start");
