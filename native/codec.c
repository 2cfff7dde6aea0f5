// Codecs from the system's libraries, which are loaded on first use. Each function takes an input and an output, and
// returns the bytes produced: 0 for damaged input or too little room, and -ENOENT without the library.
#include "addon.h"
#include <dlfcn.h>
#include <pthread.h>

enum { ZSTD_LEVEL = 3, ZLIB_LEVEL = 6 };

typedef int Inflate(void *, const void *, size_t, void *, size_t, size_t *, size_t *);

static struct {
  void *(*create)(void);
  Inflate *expand, *expand_zlib;
  void (*destroy)(void *);
  void *(*create_compressor)(int);
  size_t (*compress_zlib)(void *, const void *, size_t, void *, size_t);
  // A compressor is large, so each thread keeps its own until it ends.
  pthread_key_t compressor;
} deflate;

static struct {
  size_t (*compress)(void *, size_t, const void *, size_t, int);
  size_t (*expand)(void *, size_t, const void *, size_t);
  size_t (*frame_length)(const void *, size_t);
  unsigned (*is_error)(size_t);
} zstd;

static int (*bzip2_expand)(char *, unsigned *, char *, unsigned, int, int);

static pthread_once_t loaded = PTHREAD_ONCE_INIT;

static void load(void) {
  void *library = dlopen("libdeflate.so.0", RTLD_NOW);
  if (library != NULL) {
    deflate.create = dlsym(library, "libdeflate_alloc_decompressor");
    deflate.destroy = dlsym(library, "libdeflate_free_decompressor");
    deflate.expand = dlsym(library, "libdeflate_deflate_decompress_ex");
    deflate.expand_zlib = dlsym(library, "libdeflate_zlib_decompress_ex");
    deflate.create_compressor = dlsym(library, "libdeflate_alloc_compressor");
    if (pthread_key_create(&deflate.compressor, dlsym(library, "libdeflate_free_compressor")) == 0)
      deflate.compress_zlib = dlsym(library, "libdeflate_zlib_compress");
  }
  // Distributions disagree on its name.
  library = dlopen("libbz2.so.1", RTLD_NOW) ?: dlopen("libbz2.so.1.0", RTLD_NOW);
  if (library != NULL) bzip2_expand = dlsym(library, "BZ2_bzBuffToBuffDecompress");
  library = dlopen("libzstd.so.1", RTLD_NOW);
  if (library != NULL) {
    zstd.compress = dlsym(library, "ZSTD_compress");
    zstd.expand = dlsym(library, "ZSTD_decompress");
    zstd.is_error = dlsym(library, "ZSTD_isError");
    zstd.frame_length = dlsym(library, "ZSTD_findFrameCompressedSize");
  }
}

#define INPUT_AND_OUTPUT(needed) \
  ARGUMENTS(2); \
  size_t input_length = 0, output_length = 0; \
  char *input = to_bytes(env, argv[0], &input_length), *output = to_bytes(env, argv[1], &output_length); \
  pthread_once(&loaded, load); \
  if (needed == NULL) return number(env, -ENOENT)

static ssize_t inflate_with(Inflate *expand, char *input, size_t input_length, char *output, size_t output_length) {
  void *state = deflate.create();
  if (state == NULL) return -ENOMEM;
  size_t consumed, produced;
  int error = expand(state, input, input_length, output, output_length, &consumed, &produced);
  deflate.destroy(state);
  return error ? 0 : produced;
}

FUNCTION(inflateRaw) {
  INPUT_AND_OUTPUT(deflate.expand);
  return number(env, inflate_with(deflate.expand, input, input_length, output, output_length));
}

FUNCTION(zlibExpand) {
  INPUT_AND_OUTPUT(deflate.expand_zlib);
  return number(env, inflate_with(deflate.expand_zlib, input, input_length, output, output_length));
}

FUNCTION(zlibCompress) {
  INPUT_AND_OUTPUT(deflate.compress_zlib);
  void *state = pthread_getspecific(deflate.compressor);
  if (state == NULL) pthread_setspecific(deflate.compressor, state = deflate.create_compressor(ZLIB_LEVEL));
  if (state == NULL) return number(env, -ENOMEM);
  return number(env, deflate.compress_zlib(state, input, input_length, output, output_length));
}

FUNCTION(zstdCompress) {
  INPUT_AND_OUTPUT(zstd.frame_length);
  size_t produced = zstd.compress(output, output_length, input, input_length, ZSTD_LEVEL);
  return number(env, zstd.is_error(produced) ? 0 : produced);
}

// Frame by frame, because whatever follows the last one is not zstd.
FUNCTION(zstdExpand) {
  INPUT_AND_OUTPUT(zstd.frame_length);
  size_t consumed = 0, produced = 0;
  while (produced < output_length) {
    size_t frame = zstd.frame_length(input + consumed, input_length - consumed);
    if (zstd.is_error(frame) || frame == 0) return number(env, 0);
    size_t count = zstd.expand(output + produced, output_length - produced, input + consumed, frame);
    if (zstd.is_error(count)) return number(env, 0);
    consumed += frame;
    produced += count;
  }
  return number(env, produced);
}

FUNCTION(bzip2Expand) {
  INPUT_AND_OUTPUT(bzip2_expand);
  unsigned produced = output_length;
  return number(env, bzip2_expand(output, &produced, input, input_length, 0, 0) == 0 ? produced : 0);
}

void export_codec(napi_env env, napi_value exports) {
  EXPORT(bzip2Expand);
  EXPORT(inflateRaw);
  EXPORT(zlibCompress);
  EXPORT(zlibExpand);
  EXPORT(zstdCompress);
  EXPORT(zstdExpand);
}
