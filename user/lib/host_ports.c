#include "lib/host_ports.h"

#include <ctype.h>
#include <netinet/in.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/param.h>

/* The caller frees it. NULL if the setting cannot be read. */
static char *read_setting(const char *path)
{
	FILE *file = fopen(path, "re");
	char *line = NULL;
	size_t room = 0;

	if (!file)
		return NULL;
	if (getline(&line, &room, file) < 0) {
		free(line);
		line = NULL;
	}
	fclose(file);
	return line;
}

void host_ports_own(uint16_t *first, uint16_t *last)
{
	char *line = read_setting("/proc/sys/net/ipv4/ip_local_port_range"), *rest = line;

	*first = line ? strtoul(line, &rest, 10) : USUAL_HOST_FIRST;
	*last = line ? strtoul(rest, NULL, 10) : USUAL_HOST_LAST;
	free(line);
}

void host_ports_spare(bool spare[PORTS])
{
	char *reserved = read_setting("/proc/sys/net/ipv4/ip_local_reserved_ports");
	uint16_t first, last;

	host_ports_own(&first, &last);
	for (uint32_t port = 0; port < PORTS; port++)
		spare[port] = port >= IPPORT_RESERVED && (port < first || port > last);
	for (char *rest = reserved; rest && isdigit((unsigned char)*rest); rest += *rest == ',') {
		first = strtoul(rest, &rest, 10);
		last = *rest == '-' ? strtoul(rest + 1, &rest, 10) : first;
		for (uint32_t port = MAX(first, IPPORT_RESERVED); port <= last; port++)
			spare[port] = true;
	}
	free(reserved);
}

bool port_run_next(struct port_run *run, const bool marked[PORTS], uint32_t limit)
{
	uint32_t port = run->end;

	while (port < limit && !marked[port])
		port++;
	run->first = port;
	while (port < limit && marked[port])
		port++;
	run->end = port;
	return run->end > run->first;
}
