// SPDX-License-Identifier: GPL-2.0
/* The operations of a tagged socket. Those not replaced here, recvmsg and poll too, are TCP's. */
#include <asm/ioctls.h>
#include <linux/compat.h>
#include <linux/module.h>
#include <linux/sockios.h>
#include <net/ipv6.h>
#include <net/tcp.h>

#include "compat.h"
#include "connect.h"
#include "option.h"
#include "socket.h"
#include "tag.h"

static struct slim_family ipv4 __ro_after_init;
static struct slim_family ipv6 __ro_after_init;

static int slim_release(struct socket *sock)
{
	const struct proto_ops *kernel = slim_kernel_ops(sock);
	struct slim_record *record = slim_tag_of(sock);
	int err;

	/* accept copies our ops to a new socket before it finds that we are not listening. */
	if (!record)
		return kernel->release(sock);

	slim_tag_remove(record);
	err = kernel->release(sock);
	/* Our caller drops the reference to this module. This is the one from socket(2). */
	module_put(kernel->owner);
	return err;
}

static void show_ipv4(struct sockaddr_in *name, const __be32 *addr, __be16 port)
{
	name->sin_addr.s_addr = addr[3];
	name->sin_port = port;
}

static void show_ipv6(struct sockaddr_in6 *name, const __be32 *addr, __be16 port)
{
	memcpy(&name->sin6_addr, addr, sizeof(name->sin6_addr));
	name->sin6_port = port;
	name->sin6_flowinfo = 0;
	name->sin6_scope_id = 0;
}

static int slim_getname(struct socket *sock, struct sockaddr *name, int peer)
{
	int len = slim_kernel_ops(sock)->getname(sock, name, peer);
	struct slim_tag tag;
	const __be32 *addr;
	__be16 port;

	if (len < 0)
		return len;
	slim_tag_read(slim_tag_of(sock), &tag);
	addr = peer ? tag.peer_addr : tag.local_addr;
	port = peer ? tag.peer_port : tag.local_port;
	/* A disconnect forgets the peer's port, and a local address that the kernel chose. */
	if (!peer && !(tag.flags & SLIM_TAG_BOUND) && !READ_ONCE(inet_sk(sock->sk)->inet_dport))
		memset(tag.local_addr, 0, sizeof(tag.local_addr));
	if (name->sa_family == AF_INET)
		show_ipv4((struct sockaddr_in *)name, addr, port);
	else
		show_ipv6((struct sockaddr_in6 *)name, addr, port);
	return len;
}

/* EINVAL is what a connected socket says to both. */
static int slim_bind(struct socket *sock, struct sockaddr *addr, int len)
{
	return -EINVAL;
}

static int slim_listen(struct socket *sock, int backlog)
{
	return -EINVAL;
}

static int slim_ioctl(struct socket *sock, unsigned int cmd, unsigned long arg)
{
	switch (cmd) {
	case SIOCINQ:
	case SIOCOUTQ:
	case SIOCOUTQNSD:
	case SIOCATMARK:
		return slim_kernel_ops(sock)->ioctl(sock, cmd, arg);
	default:
		/* Never ENOIOCTLCMD, which would pass the request on to the host's devices. */
		return _IOC_TYPE(cmd) == SOCK_IOC_TYPE ? -EPERM : -ENOTTY;
	}
}

#ifdef CONFIG_COMPAT
static int slim_compat_ioctl(struct socket *sock, unsigned int cmd, unsigned long arg)
{
	switch (cmd) {
	/* The socket layer answers these, and asks us first only for a 32-bit caller. */
	case FIOSETOWN:
	case FIOGETOWN:
	case SIOCSPGRP:
	case SIOCGPGRP:
	case SIOCGSTAMP_OLD:
	case SIOCGSTAMPNS_OLD:
	case SIOCGSTAMP_NEW:
	case SIOCGSTAMPNS_NEW:
		return -ENOIOCTLCMD;
	default:
		return slim_ioctl(sock, cmd, (unsigned long)compat_ptr(arg));
	}
}
#endif

/* inet6_stream_ops is not exported, so the ops are taken from a socket. */
static int __init wrap_family(struct slim_family *family, int domain)
{
	struct proto_ops *ops = &family->guarded;
	struct socket *sock;
	bool usable;
	int err;

	err = sock_create_kern(&init_net, domain, SOCK_STREAM, IPPROTO_TCP, &sock);
	if (err)
		return err;
	family->kernel = sock->ops;
	usable = sock->sk->sk_prot->diag_destroy && sock->ops->getsockopt;
	sock_release(sock);
	if (!usable)
		return -EOPNOTSUPP;

	*ops = *family->kernel;
	ops->owner = THIS_MODULE;
	ops->release = slim_release;
	ops->getname = slim_getname;
	ops->bind = slim_bind;
	ops->listen = slim_listen;
	ops->connect = slim_connect;
	ops->sendmsg = slim_sendmsg;
	ops->setsockopt = slim_setsockopt;
	ops->getsockopt = slim_getsockopt;
	ops->ioctl = slim_ioctl;
#ifdef CONFIG_COMPAT
	ops->compat_ioctl = slim_compat_ioctl;
#endif
	return 0;
}

int __init slim_socket_init(void)
{
	int err = wrap_family(&ipv4, AF_INET);

	if (err)
		return err;
	/* A host without IPv6 has no such sockets to tag. */
	err = wrap_family(&ipv6, AF_INET6);
	return err == -EAFNOSUPPORT ? 0 : err;
}

bool slim_socket_is_tagged(const struct socket *sock)
{
	/* Pairs with the store in tag_locked: whoever sees our ops can find the record. */
	const struct proto_ops *ops = smp_load_acquire(&sock->ops);

	return ops == &ipv4.guarded || ops == &ipv6.guarded;
}

static bool is_plain_tcp(const struct sock *sk)
{
	if (sk->sk_protocol != IPPROTO_TCP || sk->sk_state == TCP_LISTEN)
		return false;
	/* kTLS and sockmap put in operations of their own. */
	if (inet_csk(sk)->icsk_ulp_ops || sk->sk_prot != sk->sk_prot_creator)
		return false;
	/* With a deferred connect, any write sends a SYN, even after a revocation. */
	return !tcp_sk(sk)->fastopen_connect && !slim_connect_is_deferred(sk) &&
	       !tcp_sk(sk)->repair;
}

static int tag_locked(struct socket *sock, const struct slim_tag *tag)
{
	struct slim_family *family = sock->ops == ipv4.kernel ? &ipv4 : &ipv6;
	int err;

	if (slim_socket_is_tagged(sock))
		return -EEXIST;
	if (sock->ops != family->kernel || !is_plain_tcp(sock->sk))
		return -EPROTOTYPE;
	err = slim_tag_add(sock, tag);
	if (err)
		return err;
	__module_get(THIS_MODULE);
	smp_store_release(&sock->ops, &family->guarded);
	slim_claim_sol_socket(sock);
	return 0;
}

int slim_socket_tag(struct socket *sock, const struct slim_tag *tag)
{
	int err;

	/* Other families do not all have a struct sock to lock. */
	if (sock->ops->family != AF_INET && sock->ops->family != AF_INET6)
		return -EPROTOTYPE;
	lock_sock(sock->sk);
	err = tag_locked(sock, tag);
	release_sock(sock->sk);
	return err;
}
