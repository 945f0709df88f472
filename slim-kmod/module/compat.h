/* SPDX-License-Identifier: GPL-2.0 */
/* Everything that differs between the kernels that the module builds for. */
#ifndef SLIM_COMPAT_H
#define SLIM_COMPAT_H

#include <linux/net.h>
#include <linux/slab.h>
#include <linux/version.h>
#include <net/inet_sock.h>
#include <uapi/slim.h>

#if BITS_PER_LONG != 64 || defined(__BIG_ENDIAN)
#error "Ids index an xarray, and slim_options.h reads values as little-endian."
#endif

#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 5, 0) && !defined(SLAB_NO_MERGE)
/* One of the flags that keep a cache from being merged. */
#define SLAB_NO_MERGE SLAB_NOLEAKTRACE
#endif

#ifdef inet_test_bit
#define slim_connect_is_deferred(sk) inet_test_bit(DEFER_CONNECT, sk)
#else
#define slim_connect_is_deferred(sk) (inet_sk(sk)->defer_connect)
#endif

#ifdef SOCK_CUSTOM_SOCKOPT
#define SLIM_FEATURES SLIM_FEATURE_SOL_SOCKET
#define slim_claim_sol_socket(sock) set_bit(SOCK_CUSTOM_SOCKOPT, &(sock)->flags)
#else
#define SLIM_FEATURES 0
#define slim_claim_sol_socket(sock) ((void)(sock))
#endif

#endif
