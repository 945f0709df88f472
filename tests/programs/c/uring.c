/*
 * An echo server on port 80 that accepts through io_uring, and prints each peer's address.
 * It sets up its ring after it has read a line, so a test can have a client come first.
 */
#include <arpa/inet.h>
#include <assert.h>
#include <linux/io_uring.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

int main(void)
{
	struct sockaddr_in address = { .sin_family = AF_INET, .sin_port = htons(80) };
	int listener = socket(AF_INET, SOCK_STREAM, 0), ring;
	struct io_uring_params layout = { 0 };
	struct io_uring_sqe *request;
	char *queues, data[64];

	setbuf(stdout, NULL);
	assert(!bind(listener, (void *)&address, sizeof(address)) && !listen(listener, 8));
	puts("listening");
	getchar();
	ring = syscall(SYS_io_uring_setup, 1, &layout);
	assert(ring >= 0);
	queues = mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_SHARED, ring, IORING_OFF_SQ_RING);
	request = mmap(NULL, 64, PROT_READ | PROT_WRITE, MAP_SHARED, ring, IORING_OFF_SQES);
	puts("ready");

	for (unsigned int served = 0;; served++) {
		struct io_uring_cqe *results = (void *)(queues + layout.cq_off.cqes);
		socklen_t length = sizeof(address);
		int client;

		*request = (struct io_uring_sqe){ .opcode = IORING_OP_ACCEPT, .fd = listener,
			.addr = (unsigned long)&address, .addr2 = (unsigned long)&length };
		*(volatile unsigned int *)(queues + layout.sq_off.tail) = served + 1;
		assert(syscall(SYS_io_uring_enter, ring, 1, 1, IORING_ENTER_GETEVENTS, NULL, 0) == 1);
		client = results[served % layout.cq_entries].res;
		*(volatile unsigned int *)(queues + layout.cq_off.head) = served + 1;
		puts(inet_ntoa(address.sin_addr));
		assert(write(client, data, read(client, data, sizeof(data))) > 0);
		close(client);
	}
}
