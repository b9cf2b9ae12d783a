/* The daemon's log: one line an event on stderr. Under journald the level is a <N> prefix. */
#pragma once

#include <syslog.h>

/* `level` is LOG_ERR, LOG_WARNING, LOG_NOTICE or LOG_INFO. Control characters become '?'. */
void log_event(int level, const char *format, ...) __attribute__((format(printf, 2, 3)));
