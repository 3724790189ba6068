/* The C API's answers to wrong calls: check_api FILE.tabconv, for a classifier of 5 classes. Prints what fails. */
#include <stdio.h>
#include <string.h>
#include <tabconv.h>

static int failures;

static void expect(int line, tabconv_status status, tabconv_status wanted, const char* words) {
  if (status == wanted && strstr(tabconv_error_message(), words)) return;
  printf("line %d: status %d, \"%s\"\n", line, status, tabconv_error_message());
  ++failures;
}

#define EXPECT(...) expect(__LINE__, __VA_ARGS__)

int main(int argc, char** argv) {
  static unsigned char bytes[1 << 16];
  static float image[3 * 8 * 8], logits[5];
  FILE* file = argc == 2 ? fopen(argv[1], "rb") : NULL;
  if (!file) return 2;
  const size_t size = fread(bytes, 1, sizeof bytes, file);
  fclose(file);

  tabconv_session* session;
  const tabconv_options crowded = {.threads = 2000}, tight = {.memory_limit = 100}, foreign = {.backend = "vax"};
  EXPECT(tabconv_open("no such file", NULL, &session), TABCONV_UNREADABLE, "no such file");
  EXPECT(tabconv_open(NULL, NULL, &session), TABCONV_BAD_ARGUMENT, "NULL");
  EXPECT(tabconv_open(argv[1], NULL, NULL), TABCONV_BAD_ARGUMENT, "NULL");
  EXPECT(tabconv_open(argv[1], &crowded, &session), TABCONV_BAD_ARGUMENT, "threads");
  EXPECT(tabconv_open(argv[1], &foreign, &session), TABCONV_BAD_ARGUMENT, "generic");
  EXPECT(tabconv_open(argv[1], &tight, &session), TABCONV_OUT_OF_MEMORY, "memory_limit");
  EXPECT(tabconv_open_memory(bytes, size - 1, NULL, &session), TABCONV_DAMAGED, "truncated");
  ++bytes[8];
  EXPECT(tabconv_open_memory(bytes, size, NULL, &session), TABCONV_TOO_NEW, "Upgrade");
  --bytes[8];
  tabconv_close(session);

  tabconv_array input, output;
  EXPECT(tabconv_open_memory(bytes, size, NULL, &session), TABCONV_OK, "");
  EXPECT(tabconv_example(session, &input), TABCONV_OK, "");
  EXPECT(tabconv_output_shapes(session, &input, &output), TABCONV_OK, "");
  input.data = image, output.data = NULL;
  EXPECT(tabconv_run(session, &input, &output), TABCONV_BAD_ARGUMENT, "no data");
  output.data = logits;
  EXPECT(tabconv_run(session, &input, &output), TABCONV_OK, "");
  output.shape[1] = 4;
  EXPECT(tabconv_run(session, &input, &output), TABCONV_BAD_ARGUMENT, "tabconv_output_shapes");
  input.shape[2] = -1;
  EXPECT(tabconv_run(session, &input, &output), TABCONV_BAD_ARGUMENT, "[1, 3, -1, 8]");
  input.shape[2] = input.shape[3] = INT64_MAX;
  EXPECT(tabconv_run(session, &input, &output), TABCONV_BAD_ARGUMENT, "too many values");
  input.rank = 99;
  EXPECT(tabconv_run(session, &input, &output), TABCONV_BAD_ARGUMENT, "rank");
  EXPECT(tabconv_scale_and_crop(session, bytes, 0, 8, bytes), TABCONV_BAD_ARGUMENT, "pixels");
  tabconv_close(session);
  return failures;
}
