/* A field of a JSON object; "" and 0 where it is missing. */
#pragma once

#include <jansson.h>

static inline const char *json_field_text(const json_t *object, const char *key)
{
	return json_string_value(json_object_get(object, key)) ?: "";
}

static inline json_int_t json_field_number(const json_t *object, const char *key)
{
	return json_integer_value(json_object_get(object, key));
}
