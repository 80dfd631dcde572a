// grpc-java on Netty, driven through the commands that programs.js describes.

import static java.nio.charset.StandardCharsets.UTF_8;
import static java.util.concurrent.TimeUnit.MILLISECONDS;
import static java.util.concurrent.TimeUnit.SECONDS;

import io.grpc.*;
import java.io.*;
import java.util.*;

public class Client {
  static class RawMarshaller implements MethodDescriptor.Marshaller<byte[]> {
    public InputStream stream(byte[] message) {
      return new ByteArrayInputStream(message);
    }

    public byte[] parse(InputStream stream) {
      try {
        return stream.readAllBytes();
      } catch (IOException error) {
        throw new UncheckedIOException(error);
      }
    }
  }

  static Channel dial(String url) throws IOException {
    var security = url.startsWith("https:")
        ? TlsChannelCredentials.newBuilder().trustManager(new File(System.getenv("CA_FILE"))).build()
        : InsecureChannelCredentials.create();
    return Grpc.newChannelBuilder(url.split("://")[1], security)
        .keepAliveTime(10, SECONDS)
        .keepAliveWithoutCalls(true)
        .build();
  }

  static void tell(String id, Object event, byte[] data) {
    System.out.println(id + " " + event + " " + Base64.getEncoder().encodeToString(data));
  }

  static ClientCall<byte[], byte[]> start(
      String id, MethodDescriptor.MethodType type, Channel channel, String path, long timeoutMs) {
    var method = MethodDescriptor.newBuilder(new RawMarshaller(), new RawMarshaller())
        .setType(type)
        .setFullMethodName(path.substring(1))
        .build();
    var call = channel.newCall(method, CallOptions.DEFAULT.withDeadlineAfter(timeoutMs, MILLISECONDS));
    call.start(new ClientCall.Listener<>() {
      public void onMessage(byte[] message) {
        tell(id, "message", message);
      }

      public void onClose(Status status, Metadata trailers) {
        tell(id, status.getCode().value(), Objects.toString(status.getDescription(), "").getBytes(UTF_8));
      }
    }, new Metadata());
    call.request(Integer.MAX_VALUE);
    return call;
  }

  public static void main(String[] urls) throws IOException {
    var channels = new HashMap<String, Channel>();
    for (var url : urls) channels.put(url, dial(url));
    var calls = new HashMap<String, ClientCall<byte[], byte[]>>();
    var lines = new BufferedReader(new InputStreamReader(System.in, UTF_8));
    for (String line; (line = lines.readLine()) != null; ) {
      var words = line.split(" ", -1);
      String id = words[0], command = words[1];
      var data = Base64.getDecoder().decode(words[2]);
      var unary = command.equals("unary");
      if (unary || command.equals("stream")) {
        var type = unary ? MethodDescriptor.MethodType.UNARY : MethodDescriptor.MethodType.BIDI_STREAMING;
        calls.put(id, start(id, type, channels.get(words[3]), words[4], Long.parseLong(words[5])));
      }
      if (unary || command.equals("send")) calls.get(id).sendMessage(data);
      if (unary || command.equals("end")) calls.get(id).halfClose();
      if (command.equals("cancel")) calls.get(id).cancel("cancelled", null);
    }
  }
}
