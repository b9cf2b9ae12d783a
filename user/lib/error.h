/* A failure's message, carried to the one place that prints or logs it. */
#pragma once

struct error {
	char text[1024];
};

/* Both return `code`, a negative errno, so that `return error_set(...)` works. */
int error_set(struct error *err, int code, const char *format, ...)
	__attribute__((format(printf, 3, 4)));

/* Appends ": " and the text of `code` to the message. */
int error_system(struct error *err, int code, const char *format, ...)
	__attribute__((format(printf, 3, 4)));
