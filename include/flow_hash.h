/* The hash that takes a client to a slot, shared by the XDP program and `lookup`. A fleet upgrades
 * one balancer at a time, so its results never change. It leaves out the service's address, port
 * and protocol: a client meets the same backend on all that share a table. */
#pragma once

#include <linux/types.h>

#define LB_INLINE static inline __attribute__((always_inline))

struct lb_hash_key {
	__u64 word[2];
};

/* One-to-one, and every input bit reaches every bit of the upper half. */
LB_INLINE __u64 lb_mix(__u64 x)
{
	x *= 0x9e3779b97f4a7c15ULL;
	x ^= x >> 32;
	return x * 0xd6e8feb86659fd93ULL;
}

/* Addresses and ports are their bytes on the wire, read as little-endian numbers. `port` is 0 for
 * `hash_on: client`. Only the upper half of the result is well mixed. */
LB_INLINE __u64 lb_hash4(const struct lb_hash_key *key, __u32 address, __u16 port)
{
	__u64 x = lb_mix((address | (__u64)port << 32) ^ key->word[0]);

	return ((x ^ x >> 32) + key->word[1]) * 0x9e3779b97f4a7c15ULL;
}

LB_INLINE __u64 lb_hash6(const struct lb_hash_key *key, __u64 first, __u64 second, __u16 port)
{
	__u64 x = lb_mix(first ^ key->word[0]);

	x = lb_mix((x ^ x >> 32) + second);
	return lb_mix(((x ^ x >> 32) + key->word[1]) ^ port);
}

LB_INLINE __u32 lb_slot(__u64 hash, __u32 table_size)
{
	return (hash >> 32) * table_size >> 32;
}
