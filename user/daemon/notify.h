/* Tells systemd how the daemon stands, if NOTIFY_SOCKET is set. */
#pragma once

void notify_ready(void);
void notify_reloading(void);
void notify_stopping(void);
