/* Runs the scripted host as a private plug-in, whose libraries the rest of the process cannot see. */
#include <dlfcn.h>

int main(int count, char **arguments)
{
    void *plugin = dlopen(arguments[count - 1], RTLD_NOW | RTLD_LOCAL);
    return ((int (*)(void))dlsym(plugin, "follow_script"))();
}
