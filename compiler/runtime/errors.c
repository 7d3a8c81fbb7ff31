/* Raising and catching. Messages follow CPython's, since playbooks put them in their results. */
#include "runtime.h"

#include <stdarg.h>

Exception *pending_exception;

static const char *c_string_of(const String *string) {
    Buffer buffer = {0};
    put_string(&buffer, string);
    put_char(&buffer, 0);
    return buffer.blob->bytes;
}

const char *type_name(Value value) {
    static const char *const names[] = {
        [KIND_STRING] = "str",      [KIND_BYTES] = "bytes",         [KIND_TUPLE] = "tuple",
        [KIND_INT] = "int",         [KIND_FUNCTION] = "function",   [KIND_CLASS] = "type",
        [KIND_LIST] = "list",       [KIND_DICT] = "dict",           [KIND_SET] = "set",
        [KIND_RANGE] = "range",     [KIND_FLOAT] = "float",         [KIND_HUGE_INT] = "int",
        [KIND_FRAME] = "generator", [KIND_ITERATOR] = "iterator",   [KIND_NONE] = "NoneType",
        [KIND_BOOL] = "bool",       [KIND_UNDEFINED] = "Undefined",
    };
    static const char *const views[] = {"dict_keys", "dict_values", "dict_items"};
    switch (kind_of(value)) {
    case KIND_VIEW:
        return views[((View *)address_of(value))->part];
    case KIND_INSTANCE:
        return c_string_of(((Instance *)address_of(value))->class->name);
    case KIND_EXCEPTION:
        return c_string_of(as_string(((Exception *)address_of(value))->name));
    default:
        return names[kind_of(value)];
    }
}

NATIVE Value exception_new(Value name, Value exception_arguments) {
    Exception *exception = allocate(KIND_EXCEPTION, sizeof(Exception));
    exception->name = name;
    exception->arguments = exception_arguments;
    return value_of(exception);
}

static Value raise_with(Value name, Value argument) {
    pending_exception = address_of(exception_new(name, sequence_from(KIND_TUPLE, &argument, 1)));
    pending_exception->site = current_site();
    return RAISED;
}

static void raise_formatted(const char *name, const char *format, va_list values) {
    Buffer message = {0};
    for (; *format; format++) {
        if (*format != '%') {
            put_char(&message, *format);
            continue;
        }
        switch (*++format) {
        case 's':
            put_text(&message, va_arg(values, const char *));
            break;
        case 'd':
            put_int(&message, va_arg(values, int));
            break;
        case 't':
            put_text(&message, type_name(va_arg(values, Value)));
            break;
        case 'v':
            put_str(&message, va_arg(values, Value));
            break;
        case 'r':
            put_repr(&message, va_arg(values, Value));
            break;
        }
    }
    raise_with(text(name), buffer_finish(&message, KIND_STRING));
}

Value raise_error(const char *name, const char *format, ...) {
    va_list values;
    va_start(values, format);
    raise_formatted(name, format, values);
    va_end(values);
    return RAISED;
}

Value raise_limit(const char *name, const char *format, ...) {
    va_list values;
    va_start(values, format);
    raise_formatted(name, format, values);
    va_end(values);
    pending_exception->is_limit = true;
    return RAISED;
}

NATIVE Value raise_overflow(void) {
    return raise_limit("OverflowError", "integer overflow: integers are limited to 64 bits");
}

NATIVE Value raise_unsupported(Value what) {
    return raise_limit("NotImplementedError", "%v is not supported", what);
}

Value raise_key_error(Value key) {
    return raise_with(text("KeyError"), key);
}

NATIVE Value raise_undefined(void) {
    return raise_error("UndefinedError", "the expression uses a value that is undefined");
}

Value raise_too_deep(void) {
    return raise_error("RecursionError", "maximum recursion depth exceeded (the limit is %d)",
                       MAX_DEPTH);
}

NATIVE Value require_bound(Value value, Value name, Value is_local) {
    if (value != UNBOUND)
        return value;
    if (is_local == FALSE)
        return raise_error("NameError", "name '%v' is not defined", name);
    return raise_error("UnboundLocalError",
                       "cannot access local variable '%v' where it is not associated with a value",
                       name);
}

/* The `raise` statement. An exception that is raised again keeps its first site. */
NATIVE Value raise_value(Value raised) {
    if (has_kind(raised, KIND_CLASS))
        TRY(raised = call_back(raised, NULL, 0));
    if (!has_kind(raised, KIND_EXCEPTION))
        return raise_error("TypeError", "exceptions must derive from BaseException");
    pending_exception = address_of(raised);
    if (!pending_exception->site)
        pending_exception->site = current_site();
    return RAISED;
}

/* Fails the execution with a tool's error, which arose at an earlier site. */
NATIVE Value raise_at(Value code, Value message, Value site) {
    raise_with(to_str(code), message);
    pending_exception->site = int_of(site);
    pending_exception->is_tool_error = true;
    return RAISED;
}

NATIVE Value exception_take(void) {
    Value exception = value_of(pending_exception);
    pending_exception = NULL;
    return exception;
}

NATIVE Value exception_site(Value exception) {
    return make_int(((Exception *)address_of(exception))->site);
}
