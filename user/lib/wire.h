/* Numbers in packets, which are big-endian and may lie at any address. */
#pragma once

#include <stddef.h>
#include <stdint.h>

static inline uint16_t wire_get16(const uint8_t *at)
{
	return at[0] << 8 | at[1];
}

/* Takes the low 16 bits. */
static inline void wire_put16(uint8_t *at, size_t value)
{
	at[0] = value >> 8;
	at[1] = value;
}

/* Of the 16-bit words in an even number of bytes. */
static inline uint32_t wire_sum(const uint8_t *bytes, size_t size)
{
	uint32_t sum = 0;

	for (size_t i = 0; i < size; i += 2)
		sum += wire_get16(bytes + i);
	return sum;
}

/* The Internet checksum of words with this sum. */
static inline uint16_t wire_checksum(uint32_t sum)
{
	sum = (sum & 0xffff) + (sum >> 16);
	return ~(sum + (sum >> 16));
}
