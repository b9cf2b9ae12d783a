/* The daemon's log: one line an event on stderr. Under journald the level is a <N> prefix. */
#pragma once

#include <syslog.h>

/* `level` is LOG_ERR, LOG_WARNING, LOG_NOTICE or LOG_INFO. Control characters become '?'. A
 * warning or error that repeats itself is written a few times, and after that only counted. */
void log_event(int level, const char *format, ...) __attribute__((format(printf, 2, 3)));

/* From now on, each line is an object with "time", "level" and "message". */
void log_use_json(void);

/* Writes the counts that are due. Call it about once a second. */
void log_flush_repeats(void);
