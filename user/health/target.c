#include "health/target.h"

#include <ctype.h>
#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

int probe_fault_set(struct probe_fault *fault, enum probe_result result, const char *format, ...)
{
	va_list args;

	fault->result = result;
	va_start(args, format);
	vsnprintf(fault->text, sizeof(fault->text), format, args);
	va_end(args);
	return -1;
}

static bool is_shortage(int number)
{
	return number == EMFILE || number == ENFILE || number == ENOMEM || number == ENOBUFS ||
	       number == ENOSPC || number == EAGAIN || number == EADDRINUSE ||
	       number == EADDRNOTAVAIL;
}

static enum probe_result result_of(int number)
{
	if (is_shortage(number))
		return PROBE_UNSENT;
	return number == ECONNREFUSED || number == ECONNRESET || number == EPIPE ? PROBE_FAILED
										 : PROBE_UNANSWERED;
}

int probe_fault_system(struct probe_fault *fault, int number)
{
	probe_fault_set(fault, result_of(number), "%s", strerror(number));
	fault->text[0] = tolower(fault->text[0]);
	return -1;
}

int probe_fault_sending(struct probe_fault *fault, int number)
{
	probe_fault_system(fault, number);
	if (fault->result == PROBE_UNANSWERED)
		fault->result = PROBE_CUT_OFF;
	return -1;
}
