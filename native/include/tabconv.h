/* Run a .tabconv file. docs/shipping.md is the manual, and examples/classify.c a whole program.
 *
 * Every function but tabconv_close may be called from several threads at once, on the same session too. */
#ifndef TABCONV_H
#define TABCONV_H

#include <stddef.h>
#include <stdint.h>

#if defined(_WIN32) && defined(TABCONV_EXPORTS)
#define TABCONV_API __declspec(dllexport)
#elif defined(TABCONV_EXPORTS)
#define TABCONV_API __attribute__((visibility("default")))
#else
#define TABCONV_API
#endif

#ifdef __cplusplus
extern "C" {
#endif

typedef enum tabconv_status {
  TABCONV_OK = 0,
  TABCONV_BAD_ARGUMENT = 1,  /* such as an input that the network does not take */
  TABCONV_UNREADABLE = 2,    /* the system cannot open or read the file */
  TABCONV_DAMAGED = 3,       /* truncated, changed, or no .tabconv file */
  TABCONV_TOO_NEW = 4,       /* of a later format than this library reads */
  TABCONV_OUT_OF_MEMORY = 5, /* beyond memory_limit, or more than the system gives */
  TABCONV_INTERNAL = 6
} tabconv_status;

/* Why the calling thread's last failed call failed. Valid until its next one does. */
TABCONV_API const char* tabconv_error_message(void);

typedef struct tabconv_session tabconv_session;

/* Zeros give the defaults. */
typedef struct tabconv_options {
  int32_t threads;       /* for one call, up to 1024. By default all cores that the process may use */
  uint64_t memory_limit; /* bytes for all that the session holds, with all its calls. By default 2,000,000,000 */
  const char* backend;   /* such as "avx512", "avx2" or "neon". By default the fastest that the processor has */
} tabconv_options;

/* The path is UTF-8, and `options` may be NULL. After a failure `*session` is NULL. */
TABCONV_API tabconv_status tabconv_open(const char* path, const tabconv_options* options, tabconv_session** session);

/* The same from a file's bytes, which are not needed afterwards. */
TABCONV_API tabconv_status tabconv_open_memory(const void* bytes, size_t size, const tabconv_options* options,
                                               tabconv_session** session);

/* NULL is allowed. */
TABCONV_API void tabconv_close(tabconv_session* session);

/* All that it points to lives as long as the session. */
typedef struct tabconv_info {
  int32_t inputs, outputs;
  const char* const* output_names; /* NULL unless the network returned a dict */
  int32_t classes;                 /* 0 if their names are not known */
  const char* const* class_names;
  int32_t any_size; /* 0 if images must have the size of tabconv_example */
  int32_t colours;  /* of the pictures that it takes; 0 if the file has no mean and std, and takes only floats */
  int32_t side; /* of the picture that tabconv_scale_and_crop gives; 0 if the file does not say, or it is no square */
  int32_t threads;
  const char* backend;
  int32_t height, width; /* of that picture, square or not */
} tabconv_info;

TABCONV_API const tabconv_info* tabconv_describe(const tabconv_session* session);

#define TABCONV_MAX_RANK 8

enum {
  TABCONV_FLOAT32 = 0, /* [images, channels, height, width], as the original network took and gave them */
  TABCONV_UINT8 = 1    /* pictures [images, height, width, colours], red first, which the session normalises */
};

/* A dense, row-major array in the caller's memory. Inputs are only read. */
typedef struct tabconv_array {
  int32_t type, rank;
  int64_t shape[TABCONV_MAX_RANK];
  void* data;
} tabconv_array;

/* Sets all but the data of each input to those of one image of the example that the file was saved with. */
TABCONV_API tabconv_status tabconv_example(const tabconv_session* session, tabconv_array* inputs);

/* Sets all but the data of each output to what these inputs give. The inputs need no data yet. */
TABCONV_API tabconv_status tabconv_output_shapes(const tabconv_session* session, const tabconv_array* inputs,
                                                 tabconv_array* outputs);

/* Fills the outputs, which must have those shapes. There are as many of each as tabconv_describe says. */
TABCONV_API tabconv_status tabconv_run(const tabconv_session* session, const tabconv_array* inputs,
                                       const tabconv_array* outputs);

/* Scales and crops a picture [height, width, colours] as the network's were, into `fitted`, whose height and width
 * tabconv_describe gives. The picture must be upright: turn it first as its EXIF data says. */
TABCONV_API tabconv_status tabconv_scale_and_crop(const tabconv_session* session, const uint8_t* picture,
                                                  int64_t height, int64_t width, uint8_t* fitted);

#ifdef __cplusplus
}
#endif

#endif
