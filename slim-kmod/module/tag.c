// SPDX-License-Identifier: GPL-2.0
/* The tags that exist, by socket and by id, and what the daemon can do to one. */
#include <linux/rhashtable.h>
#include <linux/xarray.h>
#include <net/sock.h>
#include <slim_options.h>

#include "compat.h"
#include "tag.h"

static const struct rhashtable_params by_socket_params = {
	.head_offset = offsetof(struct slim_record, node),
	.key_offset = offsetof(struct slim_record, sock),
	.key_len = sizeof(struct socket *),
	.automatic_shrinking = true,
};

static struct rhashtable by_socket;
static DEFINE_XARRAY(by_id);
static atomic64_t last_id;
static struct kmem_cache *cache;

int slim_tags_init(void)
{
	int err;

	/* Unmerged, so that destroying it reports any record that was leaked. */
	cache = kmem_cache_create("slim_tag", sizeof(struct slim_record), 0, SLAB_NO_MERGE, NULL);
	if (!cache)
		return -ENOMEM;
	err = rhashtable_init(&by_socket, &by_socket_params);
	if (err)
		kmem_cache_destroy(cache);
	return err;
}

void slim_tags_exit(void)
{
	rcu_barrier();
	WARN_ON(slim_tag_count() || !xa_empty(&by_id));
	rhashtable_destroy(&by_socket);
	kmem_cache_destroy(cache);
}

u64 slim_tag_count(void)
{
	return atomic_read(&by_socket.nelems);
}

u64 slim_tag_last_id(void)
{
	return atomic64_read(&last_id);
}

int slim_tag_add(struct socket *sock, const struct slim_tag *tag)
{
	struct slim_record *record = kmem_cache_zalloc(cache, GFP_KERNEL);
	int err;

	if (!record)
		return -ENOMEM;
	record->sock = sock;
	record->id = atomic64_inc_return(&last_id);
	record->inode = SOCK_INODE(sock)->i_ino;
	record->container = tag->container;
	record->tag = *tag;
	mutex_init(&record->alive);
	spin_lock_init(&record->lock);
	refcount_set(&record->users, 1);

	/* With the slot reserved, nothing can fail once the record is visible. */
	err = xa_reserve(&by_id, record->id, GFP_KERNEL);
	if (err)
		goto free;
	err = rhashtable_insert_fast(&by_socket, &record->node, by_socket_params);
	if (err)
		goto unreserve;

	spin_lock(&record->lock);
	if (slim_effective_rate(&record->tag) != SLIM_NO_RATE_LIMIT)
		slim_tag_pace(record);
	spin_unlock(&record->lock);
	xa_store(&by_id, record->id, record, GFP_KERNEL);
	return 0;

unreserve:
	xa_release(&by_id, record->id);
free:
	kmem_cache_free(cache, record);
	return err;
}

void slim_tag_remove(struct slim_record *record)
{
	mutex_lock(&record->alive);
	record->released = true;
	mutex_unlock(&record->alive);

	xa_erase(&by_id, record->id);
	rhashtable_remove_fast(&by_socket, &record->node, by_socket_params);
	slim_tag_put(record);
}

struct slim_record *slim_tag_of(const struct socket *sock)
{
	return rhashtable_lookup_fast(&by_socket, &sock, by_socket_params);
}

struct slim_record *slim_tag_get(u64 first, u64 last)
{
	struct slim_record *record;
	unsigned long id = first;

	rcu_read_lock();
	record = xa_find(&by_id, &id, last, XA_PRESENT);
	while (record && !refcount_inc_not_zero(&record->users))
		record = xa_find_after(&by_id, &id, last, XA_PRESENT);
	rcu_read_unlock();
	return record;
}

static void free_record(struct rcu_head *rcu)
{
	kmem_cache_free(cache, container_of(rcu, struct slim_record, rcu));
}

void slim_tag_put(struct slim_record *record)
{
	if (refcount_dec_and_test(&record->users))
		call_rcu(&record->rcu, free_record);
}

void slim_tag_read(struct slim_record *record, struct slim_tag *tag)
{
	spin_lock(&record->lock);
	*tag = record->tag;
	spin_unlock(&record->lock);
}

/* Has the effect of SO_MAX_PACING_RATE. TCP itself raises the current rate, at the next ACK. */
void slim_tag_pace(struct slim_record *record)
{
	unsigned long rate = slim_effective_rate(&record->tag);
	struct sock *sk = record->sock->sk;

	lockdep_assert_held(&record->lock);
	if (rate != SLIM_NO_RATE_LIMIT)
		cmpxchg(&sk->sk_pacing_status, SK_PACING_NONE, SK_PACING_NEEDED);
	WRITE_ONCE(sk->sk_max_pacing_rate, rate);
	if (rate < READ_ONCE(sk->sk_pacing_rate))
		WRITE_ONCE(sk->sk_pacing_rate, rate);
}

static bool pin_socket(struct slim_record *record)
{
	mutex_lock(&record->alive);
	if (!record->released)
		return true;
	mutex_unlock(&record->alive);
	return false;
}

int slim_tag_limit(struct slim_record *record, u64 rate_limit)
{
	if (!pin_socket(record))
		return -ENOENT;
	spin_lock(&record->lock);
	record->tag.rate_limit = rate_limit;
	slim_tag_pace(record);
	spin_unlock(&record->lock);
	mutex_unlock(&record->alive);
	return 0;
}

int slim_tag_revoke(struct slim_record *record)
{
	struct sock *sk;

	if (!pin_socket(record))
		return -ENOENT;
	spin_lock(&record->lock);
	record->tag.permit_port = 0;
	spin_unlock(&record->lock);

	/*
	 * A connect that got the permit first keeps the socket's lock until its attempt has
	 * begun, and the abort waits for that lock. It fails only if there is nothing to abort.
	 */
	sk = record->sock->sk;
	READ_ONCE(sk->sk_prot)->diag_destroy(sk, ECONNABORTED);
	mutex_unlock(&record->alive);
	return 0;
}
