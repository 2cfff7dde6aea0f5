// Disk encryption modes over many sectors at once. Giving an OpenSSL context a new IV costs about as much as
// encrypting a sector, so OpenSSL does only AES itself, on long runs of blocks, and the chaining is done here.
// Each input byte is read once when encrypting, and the output only ever receives final bytes.
#include "addon.h"
#include <endian.h>
#include <string.h>

// Node exports these. They are declared here because not every distribution's Node comes with their headers.
const void *EVP_aes_128_ecb(void), *EVP_aes_192_ecb(void), *EVP_aes_256_ecb(void);
void *EVP_CIPHER_CTX_new(void);
void EVP_CIPHER_CTX_free(void *context);
int EVP_CIPHER_CTX_set_padding(void *context, int padding);
int EVP_CipherInit_ex(void *context, const void *cipher, void *engine, const void *key, const void *iv, int encrypts);
int EVP_CipherUpdate(void *context, void *output, int *produced, const void *input, int length);

enum { MODE_ECB, MODE_CBC, MODE_XTS, MODE_CTR };
enum { IV_UNIT_BYTES = 512, BATCH_BYTES = 8192, MAX_BATCH_SECTORS = BATCH_BYTES / IV_UNIT_BYTES };
enum { XTS_POLYNOMIAL = 0x87 };

typedef uint64_t Block __attribute__((vector_size(16), aligned(1), may_alias));
enum { BATCH_BLOCKS = BATCH_BYTES / sizeof(Block) };

typedef struct {
  void *encrypt, *decrypt, *tweak, *essiv;
  int mode, failed;
  size_t sector_blocks;
  uint64_t iv_mask;
} Cipher;

static void *open_aes(Cipher *cipher, const void *key, size_t length, int encrypts) {
  const void *aes = length == 16 ? EVP_aes_128_ecb() : length == 24 ? EVP_aes_192_ecb() : EVP_aes_256_ecb();
  void *context = EVP_CIPHER_CTX_new();
  cipher->failed |= (length != 16 && length != 24 && length != 32) || context == NULL ||
                    !EVP_CipherInit_ex(context, aes, NULL, key, NULL, encrypts) ||
                    !EVP_CIPHER_CTX_set_padding(context, 0);
  return context;
}

static void aes(Cipher *cipher, void *context, Block *output, const Block *input, size_t count) {
  int produced = 0, length = count * sizeof(Block);
  cipher->failed |= !EVP_CipherUpdate(context, output, &produced, input, length) || produced != length;
}

static void run_xts(Cipher *cipher, int encrypts, Block *output, const Block *input, Block *ivs, size_t sectors) {
  Block masks[BATCH_BLOCKS], work[BATCH_BLOCKS];
  size_t at = 0;
  aes(cipher, cipher->tweak, ivs, ivs, sectors);
  for (size_t sector = 0; sector < sectors; sector++) {
    uint64_t low = le64toh(ivs[sector][0]), high = le64toh(ivs[sector][1]);
    for (size_t end = at + cipher->sector_blocks; at < end; at++) {
      Block mask = {htole64(low), htole64(high)};
      masks[at] = mask;
      work[at] = input[at] ^ mask;
      uint64_t reduction = (uint64_t)((int64_t)high >> 63) & XTS_POLYNOMIAL;
      high = high << 1 | low >> 63;
      low = low << 1 ^ reduction;
    }
  }
  aes(cipher, encrypts ? cipher->encrypt : cipher->decrypt, work, work, at);
  for (size_t index = 0; index < at; index++) output[index] = work[index] ^ masks[index];
}

// A sector's blocks depend on one another, so the sectors advance side by side.
static void encrypt_cbc(Cipher *cipher, Block *output, const Block *input, Block *chains, size_t sectors) {
  size_t stride = cipher->sector_blocks;
  for (size_t column = 0; column < stride; column++) {
    for (size_t sector = 0; sector < sectors; sector++) chains[sector] ^= input[sector * stride + column];
    aes(cipher, cipher->encrypt, chains, chains, sectors);
    for (size_t sector = 0; sector < sectors; sector++) output[sector * stride + column] = chains[sector];
  }
}

static void decrypt_cbc(Cipher *cipher, Block *output, const Block *input, Block *ivs, size_t sectors) {
  Block work[BATCH_BLOCKS];
  aes(cipher, cipher->decrypt, work, input, sectors * cipher->sector_blocks);
  for (size_t sector = 0, at = 0; sector < sectors; sector++) {
    Block previous = ivs[sector];
    for (size_t end = at + cipher->sector_blocks; at < end; at++) {
      Block stored = input[at];
      output[at] = work[at] ^ previous;
      previous = stored;
    }
  }
}

static void run_ctr(Cipher *cipher, Block *output, const Block *input, Block *ivs, size_t sectors) {
  Block stream[BATCH_BLOCKS] = {0};
  size_t at = 0;
  for (size_t sector = 0; sector < sectors; sector++) {
    uint64_t high = be64toh(ivs[sector][0]), low = be64toh(ivs[sector][1]);
    for (size_t end = at + cipher->sector_blocks; at < end; at++) {
      stream[at] = (Block){htobe64(high), htobe64(low)};
      high += ++low == 0;
    }
  }
  aes(cipher, cipher->encrypt, stream, stream, at);
  for (size_t index = 0; index < at; index++) output[index] = input[index] ^ stream[index];
}

static void run_batch(Cipher *cipher, int encrypts, Block *output, const Block *input, size_t count, uint64_t unit) {
  Block ivs[MAX_BATCH_SECTORS];
  size_t sectors = count / cipher->sector_blocks;
  size_t units_per_sector = cipher->sector_blocks * sizeof(Block) / IV_UNIT_BYTES;
  for (size_t sector = 0; sector < sectors; sector++)
    ivs[sector] = (Block){htole64((unit + sector * units_per_sector) & cipher->iv_mask), 0};
  if (cipher->essiv != NULL) aes(cipher, cipher->essiv, ivs, ivs, sectors);
  if (cipher->mode == MODE_XTS) run_xts(cipher, encrypts, output, input, ivs, sectors);
  else if (cipher->mode == MODE_CTR) run_ctr(cipher, output, input, ivs, sectors);
  else if (cipher->mode == MODE_CBC) (encrypts ? encrypt_cbc : decrypt_cbc)(cipher, output, input, ivs, sectors);
  else aes(cipher, encrypts ? cipher->encrypt : cipher->decrypt, output, input, count);
}

// Freeing a context wipes its key.
static void finalize(napi_env env, void *data, void *hint) {
  Cipher *cipher = data;
  void *contexts[] = {cipher->encrypt, cipher->decrypt, cipher->tweak, cipher->essiv};
  for (size_t index = 0; index < sizeof contexts / sizeof *contexts; index++) EVP_CIPHER_CTX_free(contexts[index]);
  free(cipher);
}

// mode, key, ESSIV key (may be empty), sector bytes, IV bits
FUNCTION(cipherOpen) {
  ARGUMENTS(5);
  Cipher *cipher = calloc(1, sizeof *cipher);
  if (cipher == NULL) return NULL;
  size_t key_length = 0, essiv_length = 0;
  const char *key = to_bytes(env, argv[1], &key_length), *essiv_key = to_bytes(env, argv[2], &essiv_length);
  cipher->mode = INTEGER(0);
  cipher->sector_blocks = INTEGER(3) / sizeof(Block);
  cipher->iv_mask = INTEGER(4) == 32 ? UINT32_MAX : UINT64_MAX;
  if (cipher->mode == MODE_XTS) {
    key_length /= 2;
    cipher->tweak = open_aes(cipher, key + key_length, key_length, 1);
  }
  cipher->encrypt = open_aes(cipher, key, key_length, 1);
  cipher->decrypt = open_aes(cipher, key, key_length, 0);
  if (essiv_length > 0) cipher->essiv = open_aes(cipher, essiv_key, essiv_length, 1);
  napi_value handle = NULL;
  if (napi_create_external(env, cipher, finalize, NULL, &handle) != napi_ok) finalize(env, cipher, NULL);
  return handle;
}

// handle, encrypts, output address, input address, length, number of the first IV
FUNCTION(cipherRun) {
  ARGUMENTS(6);
  Cipher *cipher = NULL;
  if (napi_get_value_external(env, argv[0], (void **)&cipher) != napi_ok) return number(env, -ENOMEM);
  int encrypts = INTEGER(1);
  Block *output = POINTER(2);
  const Block *input = POINTER(3);
  size_t total = INTEGER(4) / sizeof(Block);
  uint64_t unit = INTEGER(5);
  for (size_t done = 0; done < total && !cipher->failed; done += BATCH_BLOCKS, unit += BATCH_BYTES / IV_UNIT_BYTES)
    run_batch(cipher, encrypts, output + done, input + done, total - done < BATCH_BLOCKS ? total - done : BATCH_BLOCKS, unit);
  return number(env, cipher->failed ? -EIO : 0);
}

void export_cipher(napi_env env, napi_value exports) {
  EXPORT(cipherOpen);
  EXPORT(cipherRun);
}
