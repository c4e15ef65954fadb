// A stand-in for libtorch_cuda in a CPU build of torch. Its tensors say that they are on cuda:0, live in the
// host's memory, and are computed by the CPU's kernels. It has to be loaded before torch is imported.
#include <ATen/CPUGeneratorImpl.h>
#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/detail/CUDAHooksInterface.h>
#include <c10/core/CPUAllocator.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>
#include <torch/library.h>

#include <atomic>
#include <cstring>
#include <set>

using namespace c10;
using at::Tensor;

static const Device GPU(kCUDA, 0), HOST(kCPU);

// These operators make the host wait for the device, and these take a number from the host as a tensor.
static const std::set<std::string> WAITING = {
    "_local_scalar_dense", "nonzero", "masked_select", "equal", "_unique2", "unique_dim", "unique_consecutive",
    "_linalg_eigh", "_linalg_svd", "bincount", "repeat_interleave", "linalg_lstsq", "histc"};
static const std::set<std::string> TAKING_SCALARS = {"fill_", "masked_fill_", "_index_put_impl_", "index_fill_"};
static const std::set<std::string> PRODUCTS = {"mm", "bmm", "addmm", "addmv", "dot", "baddbmm"};

static std::set<std::string> lacking;
static void (*notify)(const char *kind, const char *name, int64_t bytes);

// As torch's allocator does, it keeps as `reserved` the most that it has held.
extern "C" {
std::atomic<int64_t> live;
int64_t peak, reserved, capacity = INT64_MAX;
}

struct Held {
  DataPtr data;
  int64_t bytes;
};

static void release(void *context) {
  live -= static_cast<Held *>(context)->bytes;
  delete static_cast<Held *>(context);
}

static DataPtr counted(DataPtr data, int64_t bytes) {
  void *start = data.get();
  peak = std::max<int64_t>(peak, live += bytes);
  reserved = std::max<int64_t>(reserved, live);
  return DataPtr(start, new Held{std::move(data), bytes}, release, GPU);
}

struct CountingAllocator : Allocator {
  DataPtr allocate(size_t bytes) override { return counted(GetDefaultCPUAllocator()->allocate(bytes), bytes); }
  void copy_data(void *target, const void *source, size_t bytes) const override { memcpy(target, source, bytes); }
};

static void relabel(const Tensor &tensor, Device device) {
  struct Opened : TensorImpl {
    using TensorImpl::device_opt_;
  };
  auto *impl = tensor.unsafeGetTensorImpl();
  auto *storage = impl->storage().unsafeGetStorageImpl();
  auto &data = storage->_mutable_data_ptr_no_checks();
  if (device.is_cuda() && data.get_deleter() != release) data = counted(std::move(data), storage->nbytes());
  data.unsafe_set_device(device);
  impl->*(&Opened::device_opt_) = device;
  impl->_change_backend_component_keys(device);
}

// For one seed its numbers differ from the CPU's, as a real card's do.
struct OtherGenerator : at::CPUGeneratorImpl {
  void set_current_seed(uint64_t seed) override { at::CPUGeneratorImpl::set_current_seed(seed + 1); }
};

template <class Visit> static void each_tensor(const IValue &value, Visit visit) {
  if (value.isTensor() && value.toTensor().defined()) visit(value.toTensor());
  if (value.isList())
    for (const auto &entry : value.toListRef()) each_tensor(entry, visit);
}

static int64_t bytes_of(const Tensor &tensor) {
  int64_t bytes = tensor.element_size();
  for (int axis = 0; axis < tensor.dim(); axis++)
    bytes *= tensor.stride(axis) || !tensor.size(axis) ? tensor.size(axis) : 1;
  return bytes;
}

static void run(const OperatorHandle &op, torch::jit::Stack *stack) {
  const auto &schema = op.schema();
  const std::string name = schema.name().substr(strlen("aten::"));
  TORCH_CHECK_NOT_IMPLEMENTED(!lacking.count(name + "." + schema.overload_name()), name, " has no CUDA kernel");
  const size_t count = schema.arguments().size(), first = stack->size() - count;
  const bool indexing = name == "index" || name == "_index_put_impl_", empty = name.starts_with("empty");
  const auto *alias = schema.returns().empty() ? nullptr : schema.returns()[0].alias_info();
  const bool idle = (alias && !alias->isWrite()) || empty || name == "resize_" || name == "set_" ||
                    name == "_local_scalar_dense";

  std::vector<Tensor> ours;
  int64_t bytes = 0;
  for (size_t n = 0; n < count; n++) {
    IValue &value = (*stack)[first + n];
    const auto &formal = schema.arguments()[n];
    const bool written = formal.alias_info() && formal.alias_info()->isWrite();
    if (value.isDevice()) value = IValue(HOST);
    if (value.isGenerator())
      TORCH_CHECK(dynamic_cast<OtherGenerator *>(value.toGenerator().unsafeGetGeneratorImpl()),
                  "Expected a 'cuda' device type for generator but found 'cpu'");
    each_tensor(value, [&](const Tensor &tensor) {
      if (indexing && n == 1 && tensor.scalar_type() == kBool) notify("wait", "mask index", 0);
      if (tensor.is_cuda()) {
        const bool overwritten = formal.is_out() || name == "copy_" || name == "zero_" || name == "fill_";
        ours.push_back(tensor);
        bytes += bytes_of(tensor) * (written && !overwritten ? 2 : 1);
        if (name == "copy_" && n == 1 && ours.size() == 1) notify("wait", "to host", bytes_of(tensor));
      } else if (name == "copy_" || (indexing && n == 1)) {
        if (n == 1) notify("wait", "to device", bytes_of(tensor));
      } else if (!tensor.unsafeGetTensorImpl()->is_wrapped_number()) {
        TORCH_CHECK(!tensor.dim() && !written && (op.hasTag(at::Tag::pointwise) || TAKING_SCALARS.count(name)),
                    "Expected all tensors to be on the same device, but found cuda:0 and cpu (", name, ", ",
                    formal.name(), ")");
      }
    });
  }
  if (WAITING.count(name)) notify("wait", name.c_str(), 0);
  if (PRODUCTS.count(name)) TORCH_CHECK(!isIntegralType(ours[0].scalar_type(), true), name, " takes no integers");

  const bool to_host = name == "copy_" && !(*stack)[first].toTensor().is_cuda();
  for (auto &tensor : ours) relabel(tensor, HOST);
  try {
    impl::ExcludeDispatchKeyGuard below(autograd_dispatch_keyset_with_ADInplaceOrView |
                                        DispatchKeySet(DispatchKey::Python));
    op.redispatchBoxed(DispatchKeySet(DispatchKey::CPU), stack);
  } catch (...) {
    for (auto &tensor : ours) relabel(tensor, GPU);
    throw;
  }
  for (auto &tensor : ours) relabel(tensor, GPU);
  for (size_t n = stack->size() - schema.returns().size(); n < stack->size() && !to_host; n++)
    each_tensor((*stack)[n], [&](const Tensor &tensor) {
      if (tensor.is_cuda()) return;
      if (empty && tensor.numel()) memset(tensor.storage().mutable_data(), 0xff, tensor.storage().nbytes());  // NaN
      relabel(tensor, GPU);
      bytes += bytes_of(tensor);
    });
  if (!idle) notify("launch", name.c_str(), bytes);
  TORCH_CHECK_WITH(OutOfMemoryError, live <= capacity, "CUDA out of memory. The stand-in has ", capacity, " bytes.");
}

struct Guard : impl::NoOpDeviceGuardImpl<kCUDA> {
  Device exchangeDevice(Device) const override { return GPU; }
  Device getDevice() const override { return GPU; }
  Stream getStream(Device) const noexcept override { return Stream(Stream::DEFAULT, GPU); }
  Stream getDefaultStream(Device device) const override { return getStream(device); }
  Stream exchangeStream(Stream) const noexcept override { return getStream(GPU); }
  void record(void **, const Stream &, const DeviceIndex, const EventFlag) const override {}
  void block(void *, const Stream &) const override {}
  bool queryEvent(void *) const override { return true; }
  bool isStreamCapturing(const Stream &) const override { return false; }
};

namespace at {
struct CUDAHooks : CUDAHooksInterface {
  CUDAHooks(CUDAHooksArgs) {}
  void init() const override {}
  bool isBuilt() const override { return true; }
  bool isAvailable() const override { return true; }
  bool hasCUDA() const override { return true; }
  bool hasPrimaryContext(DeviceIndex) const override { return true; }
  DeviceIndex deviceCount() const override { return 1; }
  DeviceIndex getCurrentDevice() const override { return 0; }
  Generator getNewGenerator(DeviceIndex) const override { return make_generator<OtherGenerator>(); }
};
REGISTER_CUDA_HOOKS(CUDAHooks);
}  // namespace at

// Give every operator that has a CPU kernel one for CUDA. Those named in `cpu_only` raise instead.
extern "C" void start(const char *cpu_only, decltype(notify) callback) {
  notify = callback;
  std::istringstream words(cpu_only);
  for (std::string word; words >> word;) lacking.insert(word);
  impl::DeviceGuardImplRegistrar(kCUDA, new Guard);
  SetAllocator(kCUDA, new CountingAllocator);
  auto *library = new torch::Library(torch::Library::IMPL, "aten", DispatchKey::CUDA, __FILE__, __LINE__);
  const std::set<std::string> composite = {"aten::copy_", "aten::convolution", "aten::convolution_backward"};
  for (auto &name : Dispatcher::singleton().getAllOpNames()) {
    auto op = Dispatcher::singleton().findOp(name);
    if (!name.name.starts_with("aten::") || !op->hasSchema() || op->hasKernelForDispatchKey(DispatchKey::CUDA)) continue;
    if (!op->hasKernelForDispatchKey(DispatchKey::CPU) && !composite.count(name.name)) continue;
    const auto full = name.name + (name.overload_name.empty() ? "" : "." + name.overload_name);
    library->impl(full.c_str(), torch::CppFunction::makeFromBoxedFunction<&run>());
  }
}
