#include "sync/tls.h"

#include <errno.h>
#include <openssl/err.h>
#include <string.h>

/* Both are part of the protocol. */
#define IDENTITY "ringlb sync"
#define STRETCH_ROUNDS 20000

enum {
	KEY_SIZE = 32
};

struct tls {
	SSL_CTX *context;
	uint8_t key[KEY_SIZE];
};

/* A key may be a phrase, and whoever records a handshake can try guesses at leisure. */
static int derive_key(const struct config_sync *settings, uint8_t key[KEY_SIZE], struct error *err)
{
	char secret[CONFIG_TEXT_SIZE];
	int result = config_sync_key(settings, secret, err);

	if (!result &&
	    !PKCS5_PBKDF2_HMAC(secret, (int)strlen(secret), (const uint8_t *)IDENTITY,
			       strlen(IDENTITY), STRETCH_ROUNDS, EVP_sha256(), KEY_SIZE, key))
		result = error_set(err, -EIO, "sync: OpenSSL cannot derive the key");
	OPENSSL_cleanse(secret, sizeof(secret));
	return result;
}

static SSL_SESSION *session_with_key(SSL *connection)
{
	static const uint8_t aes_128_gcm_sha256[] = { 0x13, 0x01 };
	const struct tls *tls = SSL_CTX_get_app_data(SSL_get_SSL_CTX(connection));
	const SSL_CIPHER *cipher = SSL_CIPHER_find(connection, aes_128_gcm_sha256);
	SSL_SESSION *session = SSL_SESSION_new();

	if (session && cipher && SSL_SESSION_set1_master_key(session, tls->key, KEY_SIZE) &&
	    SSL_SESSION_set_cipher(session, cipher) &&
	    SSL_SESSION_set_protocol_version(session, TLS1_3_VERSION))
		return session;
	SSL_SESSION_free(session);
	return NULL;
}

static int offer_key(SSL *connection, const EVP_MD *digest, const uint8_t **identity, size_t *size,
		     SSL_SESSION **session)
{
	(void)digest;
	*identity = (const uint8_t *)IDENTITY;
	*size = strlen(IDENTITY);
	*session = session_with_key(connection);
	return *session != NULL;
}

static int find_key(SSL *connection, const uint8_t *identity, size_t size, SSL_SESSION **session)
{
	bool known = size == strlen(IDENTITY) && !memcmp(identity, IDENTITY, size);

	*session = known ? session_with_key(connection) : NULL;
	return 1;
}

static bool set_up_context(struct tls *tls)
{
	SSL_CTX *context = tls->context = SSL_CTX_new(TLS_method());

	if (!context)
		return false;
	SSL_CTX_set_psk_use_session_callback(context, offer_key);
	SSL_CTX_set_psk_find_session_callback(context, find_key);
	SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
	SSL_CTX_set_options(context, SSL_OP_NO_TICKET);
	return SSL_CTX_set_app_data(context, tls) && SSL_CTX_set_num_tickets(context, 0) &&
	       SSL_CTX_set_min_proto_version(context, TLS1_3_VERSION) &&
	       SSL_CTX_set_ciphersuites(context, "TLS_AES_128_GCM_SHA256");
}

int tls_new(const struct config_sync *settings, struct tls **out, struct error *err)
{
	struct tls *tls = calloc(1, sizeof(*tls));
	int result;

	if (!tls)
		return error_system(err, -ENOMEM, "sync: cannot set up TLS");
	result = derive_key(settings, tls->key, err);
	if (!result && !set_up_context(tls))
		result = error_set(err, -EIO, "sync: OpenSSL cannot set up TLS 1.3");
	if (result)
		tls_free(tls);
	else
		*out = tls;
	return result;
}

void tls_free(struct tls *tls)
{
	if (!tls)
		return;
	SSL_CTX_free(tls->context);
	OPENSSL_cleanse(tls->key, KEY_SIZE);
	free(tls);
}

bool tls_same_key(const struct tls *a, const struct tls *b)
{
	return !CRYPTO_memcmp(a->key, b->key, KEY_SIZE);
}

/* No authority is trusted, so a server that offers a certificate in place of the key is refused. */
SSL *tls_connection(struct tls *tls, bool is_client)
{
	SSL *connection = SSL_new(tls->context);

	if (connection && is_client)
		SSL_set_verify(connection, SSL_VERIFY_PEER, NULL);
	return connection;
}

bool tls_is_authentic(SSL *connection)
{
	return SSL_session_reused(connection);
}

/* Releases of OpenSSL differ in the alert by which a server refuses a key. */
bool tls_blames_key(unsigned long error)
{
	int reason = ERR_GET_REASON(error);

	return ERR_GET_LIB(error) == ERR_LIB_SSL && (reason == SSL_R_BINDER_DOES_NOT_VERIFY ||
						     reason == SSL_R_TLSV1_ALERT_DECRYPT_ERROR ||
						     reason == SSL_R_SSLV3_ALERT_ILLEGAL_PARAMETER);
}
