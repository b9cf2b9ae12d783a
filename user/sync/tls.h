/* TLS 1.3 between peers, with a pre-shared key and no certificates. */
#pragma once

#include <openssl/ssl.h>

#include "config/config.h"

struct tls;

/* Reads `key_file`, if that is what the settings have. No message holds the key. */
int tls_new(const struct config_sync *settings, struct tls **out, struct error *err);
void tls_free(struct tls *tls);
bool tls_same_key(const struct tls *a, const struct tls *b);

/* For one connection, which must end before `tls` does. NULL without memory. */
SSL *tls_connection(struct tls *tls, bool is_client);
/* After the handshake: whether the other side has shown that it has the key. */
bool tls_is_authentic(SSL *connection);
/* Whether one of OpenSSL's errors means that the two sides' keys differ. */
bool tls_blames_key(unsigned long error);
