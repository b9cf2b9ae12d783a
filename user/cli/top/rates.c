#include "cli/top/rates.h"

#include "cli/cli.h"

static double growth(const json_t *before, const json_t *after, const char *key)
{
	json_int_t old = json_field_number(before, key);
	json_int_t new = json_field_number(after, key);

	return new < old ? new : new - old;
}

/* The items of `owner`'s list, as an object keyed by one of their fields. */
static json_t *index_by(const json_t *owner, const char *list, const char *key)
{
	json_t *index = json_object(), *item;
	size_t i;

	json_array_foreach(json_object_get(owner, list), i, item)
		json_object_set(index, json_field_text(item, key), item);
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

static json_t *backend_rates(const json_t *before, const json_t *after, double seconds)
{
	json_t *earlier = index_by(before, "backends", "address"), *rates = json_array(), *one;
	const json_t *backends = json_object_get(after, "backends");
	double slots = sum(backends, "slots"), packets;
	size_t i;

	json_array_foreach(backends, i, one) {
		const json_t *old = json_object_get(earlier, json_field_text(one, "address"));

		json_array_append_new(
			rates,
			json_pack("{ss ss sI sI sf sf sf}", "address",
				  json_field_text(one, "address"), "state",
				  json_field_text(one, "state"), "weight",
				  json_field_number(one, "weight"), "flows",
				  json_field_number(one, "flows"), "slot_share",
				  share(rates_number(one, "slots"), slots), "packets_per_second",
				  growth(old, one, "packets") / seconds, "bits_per_second",
				  8 * growth(old, one, "bytes") / seconds));
	}
	packets = sum(rates, "packets_per_second");
	json_array_foreach(rates, i, one)
		json_object_set_new(
			one, "packet_share",
			json_real(share(rates_number(one, "packets_per_second"), packets)));
	json_decref(earlier);
	return rates;
}

static json_t *service_rates(const json_t *before, const json_t *after, double seconds)
{
	json_t *earlier = index_by(before, "services", "name"), *rates = json_array(), *one;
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
	json_decref(earlier);
	return rates;
}

json_t *rates_between(const json_t *before, const json_t *after, double seconds)
{
	json_t *services = service_rates(before, after, seconds), *drops = json_object();
	json_t *counts = json_object_get(after, "drops"), *count;
	const char *reason;
	double dropped = 0;

	json_object_foreach(counts, reason, count) {
		double rate = growth(json_object_get(before, "drops"), counts, reason) / seconds;

		json_object_set_new(drops, reason, json_real(rate));
		dropped += rate;
	}
	return json_pack("{sf sf sf sf sI so so}", "seconds", seconds, "packets_per_second",
			 sum(services, "packets_per_second"), "bits_per_second",
			 sum(services, "bits_per_second"), "drops_per_second", dropped, "flows",
			 json_field_number(after, "flows"), "drops", drops, "services", services);
}
