// A SoapySDR module whose radio is the emulator in usrp.py, reached over loopback.
//
// A request is one line: the host's monotonic time, a method and its arguments. The answer is one
// line, which starts with "!" for a refusal. Samples follow their line as complex float32, one
// channel after the other. A packet to send gets no answer.

#include <SoapySDR/Device.hpp>
#include <SoapySDR/Registry.hpp>

#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <sys/socket.h>
#include <unistd.h>

#include <algorithm>
#include <chrono>
#include <cmath>
#include <complex>
#include <cstring>
#include <deque>
#include <mutex>
#include <sstream>
#include <thread>
#include <utility>

namespace {

using SoapySDR::Kwargs;
using std::string;
using Strings = std::vector<string>;
using Sample = std::complex<float>;

constexpr size_t PACKET_SAMPLES = 1996, MOTHERBOARD_CHANNELS = 2;
constexpr size_t MOST_WRITTEN_SAMPLES = 1 << 17, STREAM_SAMPLES = 24000;
constexpr long long FILTER_DELAY_NS = 4000, BUFFERED_NS = 4'000'000'000;
const string LOOPBACK = "127.0.0.1:";

long long hostNs() {
    timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000000000LL + now.tv_nsec;
}

class Connection {
public:
    explicit Connection(const string &address) {
        if (address.rfind(LOOPBACK, 0) != 0) throw std::runtime_error("addr is not on loopback");
        sockaddr_in to{};
        to.sin_family = AF_INET;
        to.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
        to.sin_port = htons(std::stoi(address.substr(LOOPBACK.size())));
        fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
        const int on = 1;
        setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
        if (connect(fd, reinterpret_cast<sockaddr *>(&to), sizeof to) != 0) {
            close(fd);
            throw std::runtime_error("nothing listens at " + address);
        }
    }
    Connection(const Connection &) = delete;
    ~Connection() { close(fd); }

    template <typename... Words> static string request(const Words &...words) {
        std::ostringstream line;
        line.precision(17);
        line << hostNs();
        ((line << ' ' << words), ...);
        return line.str() + '\n';
    }

    void tell(const string &bytes) {
        std::lock_guard<std::recursive_mutex> held(mutex);
        for (size_t done = 0; done < bytes.size();)
            done += moved(send(fd, bytes.data() + done, bytes.size() - done, MSG_NOSIGNAL));
    }

    template <typename... Words> string ask(const Words &...words) {
        const string question = request(words...);
        std::lock_guard<std::recursive_mutex> held(mutex);
        tell(question);
        string line;
        for (char letter; receive(&letter, 1), letter != '\n';) line += letter;
        if (line.rfind("!", 0) == 0) throw std::runtime_error(line.substr(1));
        return line;
    }

    void receive(void *into, size_t size) {
        for (size_t done = 0; done < size;)
            done += moved(recv(fd, static_cast<char *>(into) + done, size - done, 0));
    }

private:
    static size_t moved(ssize_t count) {
        if (count < 0 && errno == EINTR) return 0;
        if (count <= 0) throw std::runtime_error("the link to the radio is lost");
        return count;
    }

    int fd;
    std::recursive_mutex mutex;
};

// A stream command: when it starts on the radio's clock and on the host's.
struct Command {
    long long startNs, hostNs;
    size_t count;
    double rate;
    bool late, continuous, continues;

    long long lengthNs() const { return std::llround(count * 1e9 / rate); }
};

struct Stream {
    int way;
    size_t channels;
    std::mutex mutex = {};  // For the commands, which one thread adds while another reads.
    std::deque<Command> commands = {};
    // The capture that is being read.
    long long startNs = 0;
    std::vector<Sample> samples = {};
    size_t count = 0, given = 0, faultAt = 0;
    int fault = 0;
    double rate = 1;
};

class Usrp : public SoapySDR::Device {
public:
    explicit Usrp(const Kwargs &args) : control(args.at("addr")), captures(args.at("addr")) {
        const auto given = [&](const char *key, const char *usual) { return args.count(key) ? args.at(key) : usual; };
        control.ask("open", given("master_clock_rate", "200e6"), given("dboard_clock_rate", "100e6"));
    }
    ~Usrp() override {
        try { control.ask("close"); } catch (const std::runtime_error &) {}
    }

    string getDriverKey() const override { return "emulated"; }
    string getHardwareKey() const override { return "emulated X310"; }
    Kwargs getHardwareInfo() const override { return {{"mboard_id", "X310"}, {"tx0_subdev_name", "UBX TX"}}; }
    size_t getNumChannels(int) const override { return number("channels"); }
    bool getFullDuplex(int, size_t) const override { return true; }

    Strings listAntennas(int way, size_t) const override { return list("antennas", way); }
    void setAntenna(int way, size_t n, const string &name) override { control.ask("set_antenna", way, n, name); }
    string getAntenna(int way, size_t n) const override { return control.ask("get", way, n, "antenna"); }

    // SoapyUHD looks for these on the first motherboard, and where an X310 doesn't keep them.
    bool hasGainMode(int, size_t n) const override { return denied(n); }
    bool hasIQBalanceMode(int, size_t n) const override { return denied(n); }
    bool hasDCOffsetMode(int, size_t n) const override { return denied(n); }
    bool getDCOffsetMode(int, size_t n) const override { return denied(n); }
    bool getIQBalanceMode(int, size_t n) const override { return denied(n); }
    void setGainMode(int, size_t, bool) override { throw std::runtime_error("it has no automatic gain"); }
    void setDCOffsetMode(int way, size_t n, bool on) override { control.ask("set_cancels_dc", way, n, on); }

    SoapySDR::Range getGainRange(int way, size_t) const override {
        const Strings range = list("gain_range", way);
        return {std::stod(range.at(0)), std::stod(range.at(1)), std::stod(range.at(2))};
    }
    void setGain(int way, size_t n, double db) override { control.ask("set_gain", way, n, db); }
    double getGain(int way, size_t n) const override { return number("get", way, n, "gain_db"); }

    void setFrequency(int way, size_t n, double hz, const Kwargs &args) override {
        const auto tunes = [&](const char *part) { return !args.count(part) || args.at(part) != "IGNORE"; };
        control.ask("tune", way, n, hz, tunes("RF"), tunes("BB"));
    }
    Strings listFrequencies(int, size_t) const override { return {"RF", "BB"}; }
    SoapySDR::RangeList getFrequencyRange(int, size_t) const override { return {{10e6, 6e9}}; }
    SoapySDR::RangeList getFrequencyRange(int way, size_t n, const string &part) const override {
        const double halfHz = getSampleRate(way, n) / 2;  // As SoapyUHD with an X310, which has more.
        return part == "BB" ? SoapySDR::RangeList{{-halfHz, halfHz}} : getFrequencyRange(way, n);
    }
    double getFrequency(int way, size_t n) const override { return number("get", way, n, "frequency_hz"); }

    void setSampleRate(int way, size_t n, double hz) override { control.ask("set_rate", way, n, hz); }
    double getSampleRate(int way, size_t n) const override { return number("get", way, n, "rate_hz"); }
    double getBandwidth(int, size_t) const override { return 160e6; }
    double getMasterClockRate() const override { return number("master_clock"); }

    Strings listClockSources() const override { return list("sources"); }
    void setClockSource(const string &name) override { control.ask("set_source", "clock", name); }
    string getClockSource() const override { return control.ask("source", "clock"); }
    Strings listTimeSources() const override { return list("sources"); }
    void setTimeSource(const string &name) override { control.ask("set_source", "time", name); }
    string getTimeSource() const override { return control.ask("source", "time"); }
    Strings listSensors() const override { return {"ref_locked"}; }
    string readSensor(const string &) const override { return control.ask("ref_locked"); }
    Strings listSensors(int, size_t) const override { return {"lo_locked"}; }
    string readSensor(int, size_t, const string &) const override { return control.ask("lo_locked"); }

    bool hasHardwareTime(const string &what) const override { return what.empty(); }
    long long getHardwareTime(const string &) const override {
        const long long epochNs = std::stoll(control.ask("epoch"));
        return hostNs() - epochNs;
    }
    void setHardwareTime(long long ns, const string &what) override {
        control.ask("set_time", ns, what.empty() ? "NOW" : what);
    }
    void setCommandTime(long long ns, const string &) override { setHardwareTime(ns, "CMD"); }

    SoapySDR::Stream *setupStream(
        int way, const string &format, const std::vector<size_t> &channels, const Kwargs &
    ) override {
        if (format != "CF32") throw std::runtime_error("the format must be CF32");
        string numbers = channels.empty() ? "0" : "";
        for (const size_t n : channels) numbers += std::to_string(n) + ' ';
        control.ask("set_stream", way, numbers);
        return reinterpret_cast<SoapySDR::Stream *>(new Stream{way, std::max<size_t>(channels.size(), 1)});
    }
    void closeStream(SoapySDR::Stream *handle) override { delete &of(handle); }
    size_t getStreamMTU(SoapySDR::Stream *) const override { return PACKET_SAMPLES; }

    int activateStream(SoapySDR::Stream *handle, int flags, long long ns, size_t count) override {
        Stream &stream = of(handle);
        if (stream.way == SOAPY_SDR_TX) return 0;
        const bool timed = flags & SOAPY_SDR_HAS_TIME;
        if (!timed && stream.channels > 1) throw std::runtime_error("several channels need a start time");
        Command command{};
        command.startNs = (timed ? ns : getHardwareTime("")) + FILTER_DELAY_NS;
        command.count = count ? count : STREAM_SAMPLES;
        command.continuous = count == 0;
        std::istringstream answer(control.ask("capture", command.startNs, command.count, timed));
        answer >> command.hostNs >> command.late >> command.rate;
        std::lock_guard<std::mutex> held(stream.mutex);
        stream.commands.push_back(command);
        return 0;
    }
    int deactivateStream(SoapySDR::Stream *handle, int, long long) override {
        Stream &stream = of(handle);
        std::lock_guard<std::mutex> held(stream.mutex);
        if (!stream.commands.empty() && stream.commands.back().continuous) {
            stream.commands.clear();
            control.ask("captures_end");
        }
        return 0;
    }

    // Like UHD, it fills the buffer, but stops at an error and at the end of a capture.
    int readStream(
        SoapySDR::Stream *handle, void *const *into, size_t wanted, int &flags, long long &ns, long timeoutUs
    ) override {
        Stream &stream = of(handle);
        if (stream.given == stream.count)
            if (const int code = fetch(stream, timeoutUs * 1000LL)) return code;
        if (stream.fault && stream.given >= stream.faultAt) {
            const int fault = std::exchange(stream.fault, 0);
            stream.given = std::min(stream.given + PACKET_SAMPLES, stream.count);
            if (fault < 0) return fault;  // Any other is a packet that is lost without a word.
        }
        const size_t count = std::min(wanted, (stream.fault ? stream.faultAt : stream.count) - stream.given);
        if (count == 0) return SOAPY_SDR_TIMEOUT;
        for (size_t n = 0; n < stream.channels; n++)
            std::memcpy(into[n], &stream.samples[n * stream.count + stream.given], count * sizeof(Sample));
        ns = stream.startNs + std::llround(stream.given * 1e9 / stream.rate);
        stream.given += count;
        flags = SOAPY_SDR_HAS_TIME | (stream.given == stream.count ? SOAPY_SDR_END_BURST : 0);
        return count;
    }

    int writeStream(
        SoapySDR::Stream *handle, const void *const *from, size_t offered, int &flags, long long ns, long
    ) override {
        const size_t count = std::min(offered, MOST_WRITTEN_SAMPLES);
        const bool timed = flags & SOAPY_SDR_HAS_TIME, last = (flags & SOAPY_SDR_END_BURST) && count == offered;
        string packet = Connection::request("packet", of(handle).channels, count, timed, ns, last);
        for (size_t n = 0; n < of(handle).channels; n++)
            packet.append(static_cast<const char *>(from[n]), count * sizeof(Sample));
        control.tell(packet);
        if (last) control.ask("flush");
        flags = 0;
        return count;
    }

    int readStreamStatus(SoapySDR::Stream *handle, size_t &mask, int &flags, long long &ns, long) override {
        if (of(handle).way == SOAPY_SDR_RX) return SOAPY_SDR_NOT_SUPPORTED;
        const Strings event = list("event");
        if (event.empty()) return SOAPY_SDR_TIMEOUT;
        const int code = std::stoi(event.at(0));
        mask = 1;
        flags = SOAPY_SDR_HAS_TIME | (code == 0 ? SOAPY_SDR_END_BURST : 0);
        ns = std::stoll(event.at(1));
        return code;
    }

private:
    static bool denied(size_t channel) {
        if (channel >= MOTHERBOARD_CHANNELS) throw std::out_of_range("vector::_M_range_check");
        return false;
    }

    static Stream &of(SoapySDR::Stream *handle) { return *reinterpret_cast<Stream *>(handle); }

    template <typename... Words> double number(const Words &...words) const {
        return std::stod(control.ask(words...));
    }

    template <typename... Words> Strings list(const Words &...words) const {
        std::istringstream line(control.ask(words...));
        Strings found;
        for (string word; line >> word;) found.push_back(word);
        return found;
    }

    // On a connection of its own, as the radio may need more packets before it can answer.
    int fetch(Stream &stream, long long timeoutNs) {
        std::unique_lock<std::mutex> held(stream.mutex);
        if (stream.commands.empty()) return SOAPY_SDR_TIMEOUT;
        const Command command = stream.commands.front();
        held.unlock();
        const long long waitNs = command.late ? 0 : command.hostNs + command.lengthNs() - hostNs();
        std::this_thread::sleep_for(std::chrono::nanoseconds(std::min(waitNs, timeoutNs)));
        if (waitNs > timeoutNs) return SOAPY_SDR_TIMEOUT;

        const bool overflows = command.continuous && -waitNs > BUFFERED_NS;
        held.lock();
        if (stream.commands.empty()) return SOAPY_SDR_TIMEOUT;
        stream.commands.pop_front();
        if (command.continuous && !command.late) {
            Command next = command;
            const long long stepNs = overflows ? -waitNs : command.lengthNs();
            next.startNs += stepNs;
            next.hostNs += stepNs;
            next.continues = true;
            stream.commands.push_front(next);
        }
        held.unlock();
        if (command.late) return SOAPY_SDR_STREAM_ERROR;
        if (overflows) return SOAPY_SDR_OVERFLOW;

        std::istringstream answer(captures.ask("fetch", command.startNs, command.count, command.continues));
        answer >> stream.count >> stream.rate >> stream.fault;
        stream.startNs = command.startNs;
        stream.given = 0;
        stream.faultAt = stream.count / 2;
        stream.samples.resize(stream.channels * stream.count);
        captures.receive(stream.samples.data(), stream.samples.size() * sizeof(Sample));
        held.lock();
        if (stream.commands.empty()) control.ask("captures_end");
        return 0;
    }

    mutable Connection control;
    Connection captures;
};

SoapySDR::KwargsList find(const Kwargs &args) {
    return args.count("addr") ? SoapySDR::KwargsList{args} : SoapySDR::KwargsList{};
}

SoapySDR::Device *make(const Kwargs &args) { return new Usrp(args); }

const SoapySDR::Registry registration("readerctl", &find, &make, SOAPY_SDR_ABI_VERSION);

}  // namespace
