#include "addon.h"

NAPI_MODULE_INIT() {
  export_cipher(env, exports);
  export_codec(env, exports);
  export_descriptor(env, exports);
  export_link(env, exports);
  export_memory(env, exports);
  export_notify(env, exports);
  export_pool(env, exports);
  export_ring(env, exports);
  export_signal(env, exports);
  export_socket(env, exports);
  export_system(env, exports);
  export_watch(env, exports);
  return exports;
}
