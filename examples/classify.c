/* Prints the five likeliest classes of a picture, with their logits: classify NETWORK.tabconv PICTURE.ppm
 *
 * It reads binary PPM, or PGM for a network that takes grey, so that it needs no picture library. */
#include <stdio.h>
#include <stdlib.h>
#include <tabconv.h>

static void require(int condition, const char* message) {
  if (condition) return;
  fprintf(stderr, "Error: %s\n", message);
  exit(2);
}

static void check(tabconv_status status) { require(status == TABCONV_OK, tabconv_error_message()); }

static void* allocate(int64_t bytes) {
  void* memory = malloc((size_t)bytes);
  require(memory != NULL, "Out of memory.");
  return memory;
}

static int header_number(FILE* file) {
  int number = 0;
  while (fscanf(file, " %5d", &number) == 0 && fgetc(file) == '#')
    for (int next = 0; next != '\n' && next != EOF;) next = fgetc(file);
  return number;
}

static uint8_t* read_picture(const char* path, int colours, int64_t* height, int64_t* width) {
  const char* advice =
      colours == 1 ? "The picture must be a binary PGM file of 8 bits. Try: magick PICTURE -depth 8 picture.pgm"
                   : "The picture must be a binary PPM file of 8 bits. Try: magick PICTURE -depth 8 picture.ppm";
  FILE* file = fopen(path, "rb");
  require(file != NULL, "The picture cannot be opened.");
  require(fgetc(file) == 'P' && fgetc(file) == (colours == 1 ? '5' : '6'), advice);
  *width = header_number(file);
  *height = header_number(file);
  require(*width > 0 && *height > 0 && header_number(file) == 255 && fgetc(file) != EOF, advice);
  const int64_t bytes = *height * *width * colours;
  uint8_t* pixels = allocate(bytes);
  require(fread(pixels, (size_t)bytes, 1, file) == 1, "The picture is truncated.");
  fclose(file);
  return pixels;
}

static void print_likeliest(const float* logits, int64_t count, const tabconv_info* info) {
  char* printed = calloc((size_t)count, 1);
  require(printed != NULL, "Out of memory.");
  for (int place = 0; place < 5 && place < count; ++place) {
    int best = -1;
    for (int i = 0; i < count; ++i)
      if (!printed[i] && (best < 0 || logits[i] > logits[best])) best = i;
    printed[best] = 1;
    printf("%d\t%.9g\t%s\n", best, logits[best], best < info->classes ? info->class_names[best] : "");
  }
  free(printed);
}

int main(int argc, char** argv) {
  require(argc == 3, "Usage: classify NETWORK.tabconv PICTURE.ppm");
  tabconv_session* session;
  check(tabconv_open(argv[1], NULL, &session));
  const tabconv_info* info = tabconv_describe(session);
  require(info->inputs == 1 && info->outputs == 1, "This network is no classifier.");
  require(info->colours == 1 || info->colours == 3,
          "The file does not say how to prepare pictures. Save it with mean and std.");

  int64_t height, width;
  uint8_t* picture = read_picture(argv[2], info->colours, &height, &width);
  if (info->height) {
    uint8_t* fitted = allocate(info->height * info->width * info->colours);
    check(tabconv_scale_and_crop(session, picture, height, width, fitted));
    free(picture);
    picture = fitted;
    height = info->height;
    width = info->width;
  }

  tabconv_array input = {TABCONV_UINT8, 4, {1, height, width, info->colours}, picture}, output;
  check(tabconv_output_shapes(session, &input, &output));
  require(output.rank == 2, "This network is no classifier.");
  output.data = allocate(output.shape[1] * (int64_t)sizeof(float));
  check(tabconv_run(session, &input, &output));
  print_likeliest(output.data, output.shape[1], info);

  free(output.data);
  free(picture);
  tabconv_close(session);
  return 0;
}
