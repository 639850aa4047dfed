// The Python binding. It uses the stable ABI alone, so one build outlasts upgrades of Python and torch.
#define Py_LIMITED_API 0x030B0000
#include <Python.h>

#include <exception>
#include <new>

#include "runtime.h"

namespace {

// This thread's state while other Python threads run.
thread_local PyThreadState* suspended = nullptr;

// Runs pending signal handlers. If one raises, its exception stays set for `run` to return.
bool handler_raised() {
  PyEval_RestoreThread(suspended);
  const bool raised = PyErr_CheckSignals() != 0;
  suspended = PyEval_SaveThread();
  return raised;
}

// Converts an argument: an int to itself, None to 0, a tensor to its address. Others set Python's error.
greedy::Index as_integer(PyObject* value) {
  if (value == Py_None) return 0;
  if (PyLong_Check(value)) return PyLong_AsLongLong(value);
  static PyObject* const method = PyUnicode_InternFromString("data_ptr");
  PyObject* address = PyObject_CallMethodObjArgs(value, method, nullptr);
  if (address == nullptr) return 0;
  const greedy::Index integer = PyLong_AsLongLong(address);
  Py_DECREF(address);
  return integer;
}

bool read_arguments(PyObject* dictionary, greedy::Call& call) {
  PyObject* key;
  PyObject* value;
  for (Py_ssize_t position = 0; PyDict_Next(dictionary, &position, &key, &value);) {
    const char* name = PyUnicode_AsUTF8AndSize(key, nullptr);
    if (name == nullptr) return false;
    if (PyFloat_Check(value)) {
      call.add_number(name, PyFloat_AsDouble(value));
    } else {
      call.add_integer(name, as_integer(value));
    }
    if (PyErr_Occurred()) return false;
  }
  return true;
}

// No destructor may take the GIL back: at exit, that call ends a daemon thread by unwinding its stack.
std::string run_without_gil(const char* instruction_set, const char* kernel, const char* type,
                            const greedy::Call& call) {
  greedy::Paths paths = 0;
  std::exception_ptr error;
  suspended = PyEval_SaveThread();
  try {
    paths = greedy::run(instruction_set, kernel, type, call);
  } catch (...) {
    error = std::current_exception();
  }
  PyEval_RestoreThread(suspended);
  if (error) std::rethrow_exception(error);
  return greedy::names_of(paths);
}

PyObject* run(PyObject*, PyObject* arguments) {
  const char* instruction_set;
  const char* kernel;
  const char* type;
  PyObject* dictionary;
  int interruptible;
  greedy::Call call;
  if (!PyArg_ParseTuple(arguments, "sssipO!", &instruction_set, &kernel, &type, &call.threads, &interruptible,
                        &PyDict_Type, &dictionary)) {
    return nullptr;
  }
  if (interruptible) call.should_stop = handler_raised;
  try {
    if (!read_arguments(dictionary, call)) return nullptr;
    return PyUnicode_FromString(run_without_gil(instruction_set, kernel, type, call).c_str());
  } catch (const greedy::Interrupted&) {
    return nullptr;
  } catch (const std::bad_alloc&) {
    return PyErr_Format(PyExc_MemoryError, "the C++ core ran out of memory in %s", kernel);
  } catch (const std::exception& error) {
    return PyErr_Format(PyExc_RuntimeError, "%s", error.what());
  }
}

PyObject* instruction_sets(PyObject*, PyObject*) {
  std::string names;
  for (const std::string& name : greedy::instruction_sets()) names += name + " ";
  return PyUnicode_FromString(names.c_str());
}

PyObject* uses_openmp(PyObject*, PyObject*) { return PyBool_FromLong(greedy::uses_openmp()); }

PyMethodDef methods[] = {
    {"run", run, METH_VARARGS, "Runs a kernel on unchecked tensors, and names the paths that it took."},
    {"instruction_sets", instruction_sets, METH_NOARGS, "Names this CPU's instruction sets, best first."},
    {"uses_openmp", uses_openmp, METH_NOARGS, "Whether threads come from OpenMP."},
    {nullptr, nullptr, 0, nullptr},
};

PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_C", "The C++ core of greedy-ops.", 0, methods};

}  // namespace

PyMODINIT_FUNC PyInit__C() { return PyModuleDef_Init(&definition); }
