// SPDX-License-Identifier: GPL-2.0
/*
 * The two calls that can start a connection. Each takes the socket's lock once, for both our
 * check and the kernel's own, so the socket cannot become unconnected between the two.
 */
#include <linux/net_tstamp.h>
#include <net/inet_common.h>
#include <net/ipv6.h>
#include <net/tcp.h>

#include "connect.h"
#include "socket.h"
#include "tag.h"

/* Whether __inet_stream_connect would hand this address to TCP. */
static bool starts_attempt(const struct socket *sock, const struct sockaddr *addr, int len)
{
	if (addr && (len < (int)sizeof(addr->sa_family) || addr->sa_family == AF_UNSPEC))
		return false;
	return sock->state == SS_UNCONNECTED && sock->sk->sk_state == TCP_CLOSE;
}

static bool is_permitted(const struct slim_tag *tag, int family, const struct sockaddr *addr,
			 int len)
{
	const struct sockaddr_in6 *v6 = (const struct sockaddr_in6 *)addr;
	const struct sockaddr_in *v4 = (const struct sockaddr_in *)addr;

	if (!tag->permit_port || !addr || addr->sa_family != family)
		return false;
	if (family == AF_INET)
		return len >= (int)sizeof(*v4) && v4->sin_port == tag->permit_port &&
		       v4->sin_addr.s_addr == tag->permit_addr;
	return len >= SIN6_LEN_RFC2133 && v6->sin6_port == tag->permit_port &&
	       ipv6_addr_v4mapped(&v6->sin6_addr) && v6->sin6_addr.s6_addr32[3] == tag->permit_addr;
}

/* Lets a call through if it starts nothing, or else at the price of the permit. */
static int admit(struct socket *sock, const struct sockaddr *addr, int len)
{
	struct slim_record *record;
	bool permitted;

	if (!starts_attempt(sock, addr, len))
		return 0;
	record = slim_tag_of(sock);
	spin_lock(&record->lock);
	permitted = is_permitted(&record->tag, sock->sk->sk_family, addr, len);
	if (permitted)
		record->tag.permit_port = 0;
	spin_unlock(&record->lock);
	return permitted ? 0 : -EPERM;
}

int slim_connect(struct socket *sock, struct sockaddr *addr, int len, int flags)
{
	int err;

	lock_sock(sock->sk);
	err = admit(sock, addr, len) ?: __inet_stream_connect(sock, addr, len, flags, 0);
	release_sock(sock->sk);
	return err;
}

static int send_fast_open(struct socket *sock, struct msghdr *msg, size_t size)
{
	struct sock *sk = sock->sk;
	int ret;

	/* TCP would say the same, but by then the permit would be spent. */
	if (!(READ_ONCE(sock_net(sk)->ipv4.sysctl_tcp_fastopen) & TFO_CLIENT_ENABLE))
		return -EOPNOTSUPP;
	lock_sock(sk);
	ret = admit(sock, msg->msg_name, msg->msg_namelen) ?: tcp_sendmsg_locked(sk, msg, size);
	release_sock(sk);
	return ret;
}

/*
 * A control message can ask for a transmit timestamp with no setsockopt before it. The
 * timestamp would then come back with the packet, which has the host's addresses in it.
 */
static void hide_stamped_packets(struct sock *sk, struct msghdr *msg)
{
	struct cmsghdr *cmsg;

	for_each_cmsghdr(cmsg, msg) {
		if (!CMSG_OK(msg, cmsg))
			return;
		if (cmsg->cmsg_level != SOL_SOCKET ||
		    (cmsg->cmsg_type != SO_TIMESTAMPING_OLD && cmsg->cmsg_type != SO_TIMESTAMPING_NEW))
			continue;
		lock_sock(sk);
		WRITE_ONCE(sk->sk_tsflags, sk->sk_tsflags | SOF_TIMESTAMPING_OPT_TSONLY);
		release_sock(sk);
		return;
	}
}

int slim_sendmsg(struct socket *sock, struct msghdr *msg, size_t size)
{
	if (unlikely(msg->msg_controllen))
		hide_stamped_packets(sock->sk, msg);
	if (unlikely(msg->msg_flags & MSG_FASTOPEN))
		return send_fast_open(sock, msg, size);
	/* inet6_sendmsg does the same for TCP, and a direct call needs no retpoline. */
	return inet_sendmsg(sock, msg, size);
}
