/* SPDX-License-Identifier: GPL-2.0 */
#ifndef SLIM_TAG_H
#define SLIM_TAG_H

#include <linux/mutex.h>
#include <linux/net.h>
#include <linux/refcount.h>
#include <linux/rhashtable-types.h>
#include <linux/spinlock.h>
#include <uapi/slim.h>

/* A tag, and what ties it to its socket. Locks nest as: alive, the socket's lock, lock. */
struct slim_record {
	struct rhash_head node;
	struct socket *sock;
	u64 id;
	u64 inode;
	u64 container;

	/* Keeps the socket from being released under a caller that does not hold its file. */
	struct mutex alive;
	bool released;

	/* Not the socket's lock, which a holder can keep for as long as a page fault lasts. */
	spinlock_t lock;
	struct slim_tag tag;

	refcount_t users;
	struct rcu_head rcu;
};

int slim_tags_init(void);
void slim_tags_exit(void);
u64 slim_tag_count(void);
u64 slim_tag_last_id(void);

int slim_tag_add(struct socket *sock, const struct slim_tag *tag);
void slim_tag_remove(struct slim_record *record);

/* The caller holds the socket's file, which keeps the record. */
struct slim_record *slim_tag_of(const struct socket *sock);
/* The record with the lowest id in first..last, to be handed to slim_tag_put. */
struct slim_record *slim_tag_get(u64 first, u64 last);
void slim_tag_put(struct slim_record *record);

void slim_tag_read(struct slim_record *record, struct slim_tag *tag);
/* Gives the socket its tag's rate. The caller holds record->lock. */
void slim_tag_pace(struct slim_record *record);
int slim_tag_limit(struct slim_record *record, u64 rate_limit);
int slim_tag_revoke(struct slim_record *record);

#endif
