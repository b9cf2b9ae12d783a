/* ICMP echo messages, which both ways of sending share. */
#include "health/channel.h"

#include <netinet/icmp6.h>
#include <netinet/ip_icmp.h>
#include <string.h>

#include "health/forward/packet.h"

static bool is_ipv4(const struct channel *channel)
{
	return channel->target->destination.family == AF_INET;
}

size_t channel_echo_request(const struct channel *channel, uint16_t id,
			    uint8_t out[8 + CHANNEL_ECHO_SIZE])
{
	struct icmphdr header = {
		.type = is_ipv4(channel) ? ICMP_ECHO : ICMP6_ECHO_REQUEST,
		.un.echo = { .id = htons(id), .sequence = htons(1) },
	};

	memcpy(out, &header, 8);
	memcpy(out + 8, channel->echo, CHANNEL_ECHO_SIZE);
	if (is_ipv4(channel))
		packet_put16(out + 2, packet_checksum(out, 8 + CHANNEL_ECHO_SIZE, 0));
	return 8 + CHANNEL_ECHO_SIZE;
}

bool channel_is_echo_reply(const struct channel *channel, const uint8_t *icmp, size_t size)
{
	return size == 8 + CHANNEL_ECHO_SIZE &&
	       icmp[0] == (is_ipv4(channel) ? ICMP_ECHOREPLY : ICMP6_ECHO_REPLY) &&
	       !memcmp(icmp + 8, channel->echo, CHANNEL_ECHO_SIZE);
}
