#include "health/dns.h"

#include <arpa/nameser.h>
#include <resolv.h>
#include <string.h>

#include "health/forward/packet.h"

enum {
	FLAG_RESPONSE = 0x8000,
	FLAG_RECURSE = 0x0100,
	CODE_MASK = 0x000f
};

static bool is_root(const char *name)
{
	return !name[0] || !strcmp(name, ".");
}

size_t dns_build_query(const char *name, uint16_t id, uint8_t out[DNS_MAX_QUERY])
{
	int size = dn_comp(name, out + NS_HFIXEDSZ, NS_MAXCDNAME, NULL, NULL);

	if (size < 0)
		return 0;
	memset(out, 0, NS_HFIXEDSZ);
	packet_put16(out, id);
	packet_put16(out + 2, FLAG_RECURSE);
	packet_put16(out + 4, 1);
	packet_put16(out + NS_HFIXEDSZ + size, is_root(name) ? ns_t_ns : ns_t_a);
	packet_put16(out + NS_HFIXEDSZ + size + 2, ns_c_in);
	return NS_HFIXEDSZ + size + NS_QFIXEDSZ;
}

bool dns_judge_reply(const char *name, uint16_t id, const uint8_t *reply, size_t size,
		     struct probe_fault *verdict)
{
	static const char *const names[] = { "NOERROR",  "FORMERR", "SERVFAIL",
					     "NXDOMAIN", "NOTIMP",  "REFUSED" };
	int code;

	if (size < NS_HFIXEDSZ || packet_get16(reply) != id ||
	    !(packet_get16(reply + 2) & FLAG_RESPONSE))
		return false;
	code = packet_get16(reply + 2) & CODE_MASK;
	/* A healthy authoritative server has nothing to say about the root. */
	if (code == ns_r_noerror ||
	    (is_root(name) && (code == ns_r_refused || code == ns_r_nxdomain)))
		*verdict = (struct probe_fault){ .result = PROBE_PASSED };
	else if (code <= ns_r_refused)
		probe_fault_set(verdict, PROBE_FAILED, "%s for %s", names[code], name);
	else
		probe_fault_set(verdict, PROBE_FAILED, "response code %d for %s", code, name);
	return true;
}
