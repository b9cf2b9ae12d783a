#include "cli/top/rates.h"

#include "cli/cli.h"

static double growth(const json_t *before, const json_t *after, const char *key)
{
	json_int_t old = json_field_number(before, key);
	json_int_t new = json_field_number(after, key);

	return new < old ? new : new - old;
}

static const char *identity(const json_t *item, char text[ENDPOINT_TEXT_SIZE])
{
	return json_object_get(item, "address") ? cli_backend_label(item, text)
						: json_field_text(item, "name");
}
#define IDENTITY(item) identity(item, (char[ENDPOINT_TEXT_SIZE]){ 0 })

/* The services or backends of a list, as an object keyed by what tells them apart. */
static json_t *index_of(const json_t *list)
{
	json_t *index = json_object(), *item;
	size_t i;

	json_array_foreach(list, i, item)
		json_object_set(index, IDENTITY(item), item);
	return index;
}

static double sum(const json_t *list, const char *key)
{
	double total = 0;

	for (size_t i = 0; i < json_array_size(list); i++)
		total += rates_number(json_array_get(list, i), key);
	return total;
}

static double share(double part, double whole)
{
	return whole > 0 ? part / whole : 0;
}

static void set_rate(json_t *rates, const char *key, double rate)
{
	json_object_set_new(rates, key, json_real(rate));
}

/* Gives `rates` the sums of what only some rows have, or of what status counts only by backend. */
static void add_sums(json_t *rates, const json_t *rows)
{
	static const char *const keys[] = { "connections_per_second", "reply_packets_per_second",
					    "reply_bits_per_second" };
	const json_t *row;
	size_t i;

	json_object_set_new(rates, "flows", json_integer((json_int_t)sum(rows, "flows")));
	set_rate(rates, keys[0], 0);
	for (size_t k = 0; k < sizeof(keys) / sizeof(*keys); k++)
		json_array_foreach(rows, i, row)
			if (json_object_get(row, keys[k]))
				set_rate(rates, keys[k],
					 rates_number(rates, keys[k]) + rates_number(row, keys[k]));
}

static json_t *rates_of_backend(const json_t *old, const json_t *one, double seconds)
{
	json_t *rates = json_pack(
		"{ss sO* ss sI sI}", "address", json_field_text(one, "address"), "port",
		json_object_get(one, "port"), "state", json_field_text(one, "state"), "weight",
		json_field_number(one, "weight"), "flows", json_field_number(one, "flows"));

	set_rate(rates, "packets_per_second", growth(old, one, "packets") / seconds);
	set_rate(rates, "bits_per_second", 8 * growth(old, one, "bytes") / seconds);
	set_rate(rates, "connections_per_second", growth(old, one, "connections") / seconds);
	if (json_object_get(one, "reply_packets")) {
		set_rate(rates, "reply_packets_per_second",
			 growth(old, one, "reply_packets") / seconds);
		set_rate(rates, "reply_bits_per_second",
			 8 * growth(old, one, "reply_bytes") / seconds);
	}
	return rates;
}

static json_t *backend_rates(const json_t *before, const json_t *after, double seconds)
{
	json_t *earlier = index_of(json_object_get(before, "backends")), *rates = json_array(),
	       *one;
	const json_t *backends = json_object_get(after, "backends");
	double slots = sum(backends, "slots"), packets;
	size_t i;

	json_array_foreach(backends, i, one)
		json_array_append_new(
			rates,
			rates_of_backend(json_object_get(earlier, IDENTITY(one)), one, seconds));
	packets = sum(rates, "packets_per_second");
	json_array_foreach(rates, i, one) {
		set_rate(one, "slot_share",
			 share(rates_number(json_array_get(backends, i), "slots"), slots));
		set_rate(one, "packet_share",
			 share(rates_number(one, "packets_per_second"), packets));
	}
	json_decref(earlier);
	return rates;
}

static json_t *service_rates(const json_t *before, const json_t *after, double seconds)
{
	json_t *earlier = index_of(json_object_get(before, "services")), *rates = json_array(),
	       *one;
	size_t i;

	json_array_foreach(json_object_get(after, "services"), i, one) {
		const json_t *old = json_object_get(earlier, json_field_text(one, "name"));

		json_array_append_new(
			rates,
			json_pack("{ss sf sf sf so}", "name", json_field_text(one, "name"),
				  "packets_per_second", growth(old, one, "packets") / seconds,
				  "bits_per_second", 8 * growth(old, one, "bytes") / seconds,
				  "drops_per_second", growth(old, one, "dropped") / seconds,
				  "backends", backend_rates(old, one, seconds)));
	}
	json_array_foreach(rates, i, one)
		add_sums(one, json_object_get(one, "backends"));
	json_decref(earlier);
	return rates;
}

json_t *rates_between(const json_t *before, const json_t *after, double seconds)
{
	json_t *services = service_rates(before, after, seconds), *drops = json_object();
	json_t *counts = json_object_get(after, "drops"), *count, *rates;
	const char *reason;
	double dropped = 0;

	json_object_foreach(counts, reason, count) {
		double rate = growth(json_object_get(before, "drops"), counts, reason) / seconds;

		json_object_set_new(drops, reason, json_real(rate));
		dropped += rate;
	}
	rates = json_pack("{sf sf sf sf so so}", "seconds", seconds, "packets_per_second",
			  sum(services, "packets_per_second"), "bits_per_second",
			  sum(services, "bits_per_second"), "drops_per_second", dropped, "drops",
			  drops, "services", services);
	if (rates)
		add_sums(rates, services);
	return rates;
}
