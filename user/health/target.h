/* What a probe is asked to do, and how it can end. */
#pragma once

#include "config/config.h"

/* What equal checks have in common. Padding is zero, so that it serves as a key. */
struct check_method {
	struct config_health health;
	/* With `via: forward`, else zero. */
	enum config_forward forward;
	uint16_t gue_port;
};

/* The last error that the network sent, kept from one probe to the next until one passes. */
struct refusal {
	int64_t at;
	char *text; /* NULL without one */
};

struct probe_target {
	const struct check_method *method;
	struct address backend;
	struct address destination; /* the backend, or with `via: forward` a service address */
	bool has_mac;
	uint8_t mac[6];
	struct refusal *refusal;
};

enum probe_result {
	PROBE_PASSED,
	PROBE_FAILED,
	PROBE_UNSENT, /* this host's fault, which says nothing of the backend */
};

/* Why an exchange could not start or go on. */
struct probe_fault {
	enum probe_result result;
	char text[256];
};

/* Both return -1. The second takes a positive errno, and judges whose fault it is. */
int probe_fault_set(struct probe_fault *fault, enum probe_result result, const char *format, ...)
	__attribute__((format(printf, 3, 4)));
int probe_fault_system(struct probe_fault *fault, int number);
