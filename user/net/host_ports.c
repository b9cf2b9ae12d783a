#include "net/host_ports.h"

#include <ctype.h>
#include <netinet/in.h>
#include <stdio.h>
#include <stdlib.h>

static void read_line(const char *path, char *line, int size)
{
	FILE *file = fopen(path, "re");

	if (!file)
		return;
	if (!fgets(line, size, file))
		*line = '\0';
	fclose(file);
}

struct config_range host_ports_own(void)
{
	char line[32] = "32768 60999", *rest;
	struct config_range range;

	read_line("/proc/sys/net/ipv4/ip_local_port_range", line, sizeof(line));
	range.first = strtoul(line, &rest, 10);
	range.last = strtoul(rest, NULL, 10);
	return range;
}

size_t host_ports_spare(struct config_range *out, size_t room)
{
	const struct config_range own = host_ports_own();
	char reserved[512] = "", *rest = reserved;
	size_t count = 0;

	if (count < room && own.first > IPPORT_RESERVED)
		out[count++] = (struct config_range){ IPPORT_RESERVED, own.first - 1 };
	if (count < room && own.last < UINT16_MAX - 1)
		out[count++] = (struct config_range){ own.last + 1, UINT16_MAX };
	read_line("/proc/sys/net/ipv4/ip_local_reserved_ports", reserved, sizeof(reserved));
	for (; count < room && isdigit((unsigned char)*rest); rest += *rest == ',') {
		out[count].first = strtoul(rest, &rest, 10);
		out[count].last = *rest == '-' ? strtoul(rest + 1, &rest, 10) : out[count].first;
		count++;
	}
	return count;
}
