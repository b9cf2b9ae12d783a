/* Addresses, networks and MACs from a document, with a message for each usual way to get one wrong.
 */
#include <ctype.h>
#include <string.h>

#include "config/reader.h"
#include "config/rules.h"
#include "config/scalar.h"

static bool has_leading_zero(const char *text)
{
	for (const char *at = text; *at; at++)
		if ((at == text || at[-1] == '.') && at[0] == '0' && isdigit((uint8_t)at[1]))
			return true;
	return false;
}

static const char *why_no_address(const char *text)
{
	struct prefix prefix;
	uint16_t port;

	if (!address_parse_endpoint(text, &prefix.address, &port))
		return "has a port; write the address alone";
	if (!address_parse_prefix(text, &prefix))
		return "is a network; write one address, without the prefix length";
	if (strpbrk(text, ",; "))
		return "is not one IP address; write several as a list, such as "
		       "[192.0.2.1, 192.0.2.2]";
	if (!strchr(text, ':') && isalpha((uint8_t)*text))
		return "is not an IP address, and names are not looked up; write one such as "
		       "192.0.2.1";
	if (has_leading_zero(text))
		return "has a leading zero, which some programs read as octal; remove it";
	return "is not an IP address; write one such as 192.0.2.1 or 2001:db8::1";
}

/* To YAML, an IPv6 address in brackets is a list of one. */
static struct field unbracket(struct field field)
{
	bool bracketed = field.node && field.node->kind == NODE_LIST && field.node->count == 1;

	return bracketed ? read_first(field) : field;
}

void read_address(struct reader *r, struct field field, struct address *out)
{
	const char *text, *fault;

	field = unbracket(field);
	text = read_scalar(r, field);
	if (!text)
		return;
	fault = address_parse(text, out) ? why_no_address(text) : rules_address_fault(out);
	if (fault)
		reader_refuse(r, field, "%s", fault);
}

void read_endpoint(struct reader *r, struct field field, struct address *address, uint16_t *port)
{
	const char *text = read_scalar(r, unbracket(field)), *fault;
	struct endpoint endpoint;

	if (!text)
		return;
	if (!endpoint_parse(text, &endpoint))
		fault = rules_address_fault(&endpoint.address);
	else if (strstr(text, "]:") ||
		 (isdigit((uint8_t)*text) && strchr(text, '.') && strchr(text, ':')))
		fault = "is not an IP address with a port in 1..65535; write 10.0.2.21:8080 or "
			"\"[2001:db8::21]:8080\"";
	else
		fault = why_no_address(text);
	if (fault)
		reader_refuse(r, unbracket(field), "%s", fault);
	*address = endpoint.address;
	*port = endpoint.port;
}

size_t read_distinct_addresses(struct reader *r, struct field list, struct address *out,
			       size_t most)
{
	size_t count = 0;

	read_count(r, list, 0, most);
	FOR_EACH_ITEM(r, item, list) {
		read_address(r, item, &out[count]);
		for (size_t i = 0; i < count; i++)
			if (address_equal(&out[i], &out[count]))
				reader_refuse(r, item, "is repeated; list each address once");
		count++;
	}
	return count;
}

void read_prefix(struct reader *r, struct field field, struct prefix *out)
{
	const char *text = read_scalar(r, unbracket(field));

	if (!text || !address_parse_prefix(text, out))
		return;
	reader_refuse(r, unbracket(field), "%s",
		      strchr(text, '/') && !strpbrk(text, ",; ") && !has_leading_zero(text)
			      ? "is not a network; write one such as 192.0.2.0/24 or 2001:db8::/32"
			      : why_no_address(text));
}

void read_mac(struct reader *r, struct field field, uint8_t mac[6])
{
	const char *text = read_scalar(r, field);

	if (text && scalar_hex(text, mac, 6) != 6)
		reader_refuse(r, field,
			      "is not a MAC address; write one such as 02:00:00:00:02:22");
}
