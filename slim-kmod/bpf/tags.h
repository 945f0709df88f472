/* SPDX-License-Identifier: GPL-2.0 */
/* The map of tags. The loader gives every program the same one. */
#ifndef SLIM_TAGS_H
#define SLIM_TAGS_H

#include "kernel.h"
#include <uapi/slim.h>

struct {
	__uint(type, BPF_MAP_TYPE_SK_STORAGE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, int);
	__type(value, struct slim_tag);
} slim_tags SEC(".maps");

#endif
