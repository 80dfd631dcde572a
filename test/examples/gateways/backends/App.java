// A Tomcat application that says which servlet served a request, and who it thinks is calling.
import jakarta.servlet.http.HttpServlet;
import jakarta.servlet.http.HttpServletRequest;
import jakarta.servlet.http.HttpServletResponse;
import java.io.IOException;
import java.util.Collections;
import org.apache.catalina.Context;
import org.apache.catalina.startup.Tomcat;

public class App {
  public static void main(String[] args) throws Exception {
    Tomcat tomcat = new Tomcat();
    tomcat.setBaseDir(".");
    tomcat.setPort(Integer.parseInt(args[0]));
    tomcat.getConnector().setProperty("address", "127.0.0.1");
    Context context = tomcat.addContext("", null);
    serve(context, "/admin/*", "admin");
    serve(context, "/public/*", "public");
    serve(context, "/", "member");
    tomcat.start();
    tomcat.getServer().await();
  }

  static void serve(Context context, String pattern, String name) {
    Tomcat.addServlet(context, name, new HttpServlet() {
      @Override
      protected void service(HttpServletRequest request, HttpServletResponse response) throws IOException {
        request.getInputStream().readAllBytes();
        StringBuilder answer = new StringBuilder(name);
        for (String header : new String[] {"X-Auth-Subject", "X-Auth-Roles", "X-Auth-Email"}) {
          answer.append(' ').append(String.join(",", Collections.list(request.getHeaders(header))));
        }
        response.getWriter().write(answer.toString());
      }
    });
    context.addServletMappingDecoded(pattern, name);
  }
}
