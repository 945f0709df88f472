// SPDX-License-Identifier: GPL-2.0
/* Carries out the verdicts of slim_options.h. 32-bit callers come through here too. */
#include <net/inet_sock.h>
#include <slim_options.h>

#include "option.h"
#include "socket.h"
#include "tag.h"

static int kernel_set(struct socket *sock, int level, int name, sockptr_t value, unsigned int len)
{
	if (level == SOL_SOCKET)
		return sock_setsockopt(sock, level, name, value, len);
	return slim_kernel_ops(sock)->setsockopt(sock, level, name, value, len);
}

/* Changes the tag only if that is the whole of the call, since the kernel may yet refuse. */
static int judge(struct slim_record *record, struct slim_request *request)
{
	bool is_rate = slim_option_key(request->level, request->name) == SLIM_SO_MAX_PACING_RATE;
	struct slim_tag draft;
	int verdict;

	spin_lock(&record->lock);
	draft = record->tag;
	verdict = slim_set_option(&draft, request);
	if (verdict == SLIM_DONE) {
		record->tag = draft;
	} else if (verdict == SLIM_REWRITE && is_rate) {
		/* Under the lock, or this could undo a lower limit that the daemon has just set. */
		record->tag = draft;
		slim_tag_pace(record);
		verdict = SLIM_DONE;
	}
	spin_unlock(&record->lock);
	return verdict;
}

int slim_setsockopt(struct socket *sock, int level, int name, sockptr_t value, unsigned int len)
{
	struct slim_request request = {
		.level = level,
		.name = name,
		.len = len,
		.is_ipv6 = sock->sk->sk_family == AF_INET6,
		.has_port = !!READ_ONCE(inet_sk(sock->sk)->inet_num),
	};
	unsigned int head = min_t(unsigned int, len, sizeof(request.value));
	struct slim_request rewritten;
	struct slim_record *record;
	int verdict, err;

	/* No value makes these unsafe, so the kernel is the only one to read it. */
	if (slim_is_harmless(slim_option_key(level, name)))
		return kernel_set(sock, level, name, value, len);

	if (copy_from_sockptr(&request.value, value, head))
		return -EFAULT;
	record = slim_tag_of(sock);
	rewritten = request;
	verdict = judge(record, &rewritten);
	if (verdict < 0)
		return verdict;
	if (verdict == SLIM_DONE)
		return 0;

	err = kernel_set(sock, level, name, KERNEL_SOCKPTR(&rewritten.value), head);
	if (err)
		return err;
	spin_lock(&record->lock);
	slim_set_option(&record->tag, &request);
	spin_unlock(&record->lock);
	return 0;
}

int slim_getsockopt(struct socket *sock, int level, int name, char __user *value, int __user *len)
{
	unsigned int written;
	struct slim_tag tag;
	int verdict, err;
	u64 shadow = 0;

	slim_tag_read(slim_tag_of(sock), &tag);
	verdict = slim_get_option(&tag, level, name, &shadow);
	if (verdict < 0)
		return verdict;
	err = slim_kernel_ops(sock)->getsockopt(sock, level, name, value, len);
	if (err || verdict != SLIM_REWRITE)
		return err;
	if (get_user(written, len) ||
	    copy_to_user(value, &shadow, min_t(size_t, written, sizeof(shadow))))
		return -EFAULT;
	return 0;
}
