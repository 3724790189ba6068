// include/tabconv.h over a Session. No exception leaves this file.
#include <algorithm>
#include <cstddef>

#include "session/session.h"
#include "tabconv.h"

struct tabconv_session {
  template <typename File>
  tabconv_session(File file, const tabconv::Options& options) : session(file, options) {
    const tabconv::Network& network = session.network();
    for (const std::string& name : network.output_names) output_names.push_back(name.c_str());
    for (const std::string& name : network.classes) class_names.push_back(name.c_str());
    info.inputs = network.graph.inputs, info.outputs = int32_t(network.graph.outputs.size()),
    info.output_names = output_names.data();
    info.classes = int32_t(class_names.size()), info.class_names = class_names.data(), info.any_size = network.any_size;
    info.colours = int32_t(session.preprocessing().colours), info.height = int32_t(session.preprocessing().size[0]);
    info.width = int32_t(session.preprocessing().size[1]), info.side = info.height == info.width ? info.height : 0;
    info.threads = session.machine().threads, info.backend = session.machine().kernels.name;
  }

  tabconv::Session session;
  std::vector<const char*> output_names, class_names;
  tabconv_info info;
};

namespace tabconv {
namespace {

static_assert(TABCONV_MAX_RANK == kMaxRank + 1 && TABCONV_BAD_ARGUMENT == int(Fault::kArgument) &&
              TABCONV_OUT_OF_MEMORY == int(Fault::kMemory));

#ifdef __wasm__  // web/src/c_api.ts reads these by their offsets
static_assert(offsetof(tabconv_options, memory_limit) == 8 && sizeof(tabconv_options) == 24 &&
              offsetof(tabconv_array, data) == 72 && sizeof(tabconv_array) == 80 &&
              offsetof(tabconv_info, width) == 44);
#endif

thread_local char last_message[1024];

tabconv_status failed(tabconv_status status, const char* message) {
  std::snprintf(last_message, sizeof last_message, "%s", message);
  return status;
}

template <typename Call>
tabconv_status guarded(bool has_its_arguments, Call call) {
  if (!has_its_arguments) return failed(TABCONV_BAD_ARGUMENT, "An argument is NULL.");
  try {
    return call(), TABCONV_OK;
  } catch (const Error& error) {
    return failed(static_cast<tabconv_status>(error.fault), error.what());
  } catch (const std::bad_alloc&) {
    return failed(TABCONV_OUT_OF_MEMORY, "The system has no more memory to give.");
  } catch (const std::exception& error) {
    return failed(TABCONV_INTERNAL, error.what());
  }
}

template <typename File>
tabconv_status open_session(bool is_given, File file, const tabconv_options* given, tabconv_session** session) {
  if (session) *session = nullptr;
  return guarded(is_given && session, [&] {
    const tabconv_options options = given ? *given : tabconv_options{};
    *session = new tabconv_session(
        file, {options.threads, double(options.memory_limit), options.backend ? options.backend : ""});
  });
}

std::vector<Batch> batches_of(const tabconv_array* arrays, int count) {
  std::vector<Batch> batches;
  for (const tabconv_array* x = arrays; x < arrays + count; ++x) {
    if (x->rank < 0 || x->rank > TABCONV_MAX_RANK || (x->type != TABCONV_FLOAT32 && x->type != TABCONV_UINT8))
      throw Error(Fault::kArgument, "An array's type or rank is impossible.");
    batches.push_back({x->type == TABCONV_UINT8, {x->shape, x->shape + x->rank}, x->data});
  }
  return batches;
}

void describe(const Shape& shape, tabconv_array* array) {
  array->type = TABCONV_FLOAT32, array->rank = int32_t(shape.size());
  std::copy(shape.begin(), shape.end(), array->shape);
}

}  // namespace
}  // namespace tabconv

const char* tabconv_error_message(void) { return tabconv::last_message; }

tabconv_status tabconv_open(const char* path, const tabconv_options* options, tabconv_session** session) {
  return tabconv::open_session(path, path, options, session);
}

tabconv_status tabconv_open_memory(const void* bytes, size_t size, const tabconv_options* options,
                                   tabconv_session** session) {
  return tabconv::open_session(bytes && int64_t(size) >= 0,
                               tabconv::Span<const uint8_t>{static_cast<const uint8_t*>(bytes), int64_t(size)}, options,
                               session);
}

void tabconv_close(tabconv_session* session) { delete session; }

const tabconv_info* tabconv_describe(const tabconv_session* session) { return session ? &session->info : nullptr; }

tabconv_status tabconv_example(const tabconv_session* session, tabconv_array* inputs) {
  return tabconv::guarded(session && inputs, [&] {
    for (tabconv::Shape shape : session->session.network().example)
      shape.insert(shape.begin(), 1), tabconv::describe(shape, inputs++);
  });
}

tabconv_status tabconv_output_shapes(const tabconv_session* session, const tabconv_array* inputs,
                                     tabconv_array* outputs) {
  return tabconv::guarded(session && inputs && outputs, [&] {
    for (const tabconv::Shape& shape :
         session->session.output_shapes(tabconv::batches_of(inputs, session->info.inputs)))
      tabconv::describe(shape, outputs++);
  });
}

tabconv_status tabconv_run(const tabconv_session* session, const tabconv_array* inputs, const tabconv_array* outputs) {
  return tabconv::guarded(session && inputs && outputs, [&] {
    session->session.run(tabconv::batches_of(inputs, session->info.inputs),
                         tabconv::batches_of(outputs, session->info.outputs));
  });
}

tabconv_status tabconv_scale_and_crop(const tabconv_session* session, const uint8_t* picture, int64_t height,
                                      int64_t width, uint8_t* fitted) {
  return tabconv::guarded(session, [&] { session->session.scale_and_crop(picture, height, width, fitted); });
}
